-- A shelf is a hash with a field ".<key>" for each record, and their size in "bytes". In the
-- arguments, a value is "=" and its bytes, or empty for none. Returns 0, or 1 for a conflict, or 2 if full.
local shelf, guard, expected = KEYS[1], ARGV[1], ARGV[2]
local max_records, max_bytes, life_ms = tonumber(ARGV[3]), tonumber(ARGV[4]), ARGV[5]

if guard ~= '' then
  local value = redis.call('HGET', shelf, guard)
  if (value and '=' .. value or '') ~= expected then
    return 1
  end
end

local more_records, more_bytes = 0, 0
for at = 6, #ARGV, 2 do
  local field, value = ARGV[at], ARGV[at + 1]
  if redis.call('HEXISTS', shelf, field) == 1 then
    more_records, more_bytes = more_records - 1, more_bytes - (#field - 1) - redis.call('HSTRLEN', shelf, field)
  end
  if value ~= '' then
    more_records, more_bytes = more_records + 1, more_bytes + (#field - 1) + (#value - 1)
  end
end
local records = math.max(redis.call('HLEN', shelf) - 1, 0) + more_records
local bytes = (redis.call('HGET', shelf, 'bytes') or 0) + more_bytes
if (more_records > 0 and records > max_records) or (more_bytes > 0 and bytes > max_bytes) then
  return 2
end

if records == 0 then
  redis.call('DEL', shelf)
  return 0
end
redis.call('HSET', shelf, 'bytes', bytes)
for at = 6, #ARGV, 2 do
  if ARGV[at + 1] == '' then
    redis.call('HDEL', shelf, ARGV[at])
  else
    redis.call('HSET', shelf, ARGV[at], string.sub(ARGV[at + 1], 2))
  end
end
if life_ms ~= '0' then
  redis.call('PEXPIRE', shelf, life_ms)
end
return 0
