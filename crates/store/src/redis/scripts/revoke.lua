redis.call('SET', KEYS[1], digits(now))
