-- Returns {position, previous position}. An entry's stream id is "<position>-0".
local head, history = KEYS[1], KEYS[2]
local message, max_messages, max_bytes, history_ms, head_ms = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3]), ARGV[4], ARGV[5]

local state = redis.call('HMGET', head, 'position', 'bytes')
local previous = tonumber(state[1] or 0)
local position = math.max(now, previous + 1)
local length = redis.call('XLEN', history) + 1
local bytes = (length > 1 and tonumber(state[2]) or 0) + #message

redis.call('XADD', history, digits(position), 'previous', digits(previous), 'message', message)
while length > 1 and (length > max_messages or bytes > max_bytes) do
  local oldest = redis.call('XRANGE', history, '-', '+', 'COUNT', 1)[1]
  redis.call('XDEL', history, oldest[1])
  length, bytes = length - 1, bytes - #oldest[2][4]
end
redis.call('HSET', head, 'position', digits(position), 'bytes', digits(bytes))
redis.call('PEXPIRE', history, history_ms)
redis.call('PEXPIRE', head, head_ms)
return {position, previous}
