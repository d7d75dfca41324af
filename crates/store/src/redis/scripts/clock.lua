-- Redis's clock is the only one that the whole cluster shares. Times are in microseconds.
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]

-- Lua would print a large number with an exponent, and any number slowly, as a float. So numbers go
-- to Redis as text wherever it is done for each message.
local function digits(number)
  return string.format('%d', number)
end

