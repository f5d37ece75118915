"""Medians, MADs and scores of many curves, from one pass through windows that narrow as it goes.

A direction has three closed windows, (3, 2), around median - MAD, the median and median + MAD.
Every projection inside one is *kept*. Of the others, the pass counts two kinds: those *left* of the
median's window, and the *inner* ones, which lie between the two outer windows.
"""
