"""Orders by position with a fixed lead time, which need no clock and no iteration.

All that is on order at time t, and nothing else, has come by t + L. So the *net stock* (on hand, less backorders) at
t + L is the position at t, less the demand between (Hadley and Whitin 1963; Zipkin 2000).
"""
