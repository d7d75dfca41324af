refund(letter)
