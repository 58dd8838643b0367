"""What `auto` measures. Each analysis builds on those before it:

survey    each channel alone, in a window
sample    how the channels relate, in some of the windows
trust     the healthy part of the head, from `regions`, `places` and `covariance`
peers     each channel's trusted neighbours, and the prediction from the whole head
fields    a regression on the channels nearby, which explains what has a field
residual  what those predictions leave, in one pass over every window
levels    those measures over the whole recording; `changes` has them a few seconds at a time
"""
