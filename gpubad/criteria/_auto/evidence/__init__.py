"""What `auto` measures. Each analysis builds on those before it:

survey    each channel alone, in a window
sample    how the channels relate, in some of the windows
trust     the healthy part of the head, from `regions` and `places`
peers     each channel's trusted neighbours, and the prediction from the whole head
residual  what those predictions leave, in one pass over every window
levels    those measures over the whole recording, and over a few seconds at a time
"""
