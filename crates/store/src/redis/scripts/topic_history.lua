-- Returns {head, {{position, previous, message}, ...}}.
local head, history, after = KEYS[1], KEYS[2], ARGV[1]

local rows = {}
for _, entry in ipairs(after and redis.call('XRANGE', history, after .. '-1', '+') or {}) do
  rows[#rows + 1] = {tonumber(string.match(entry[1], '%d+')), tonumber(entry[2][2]), entry[2][4]}
end
return {tonumber(redis.call('HGET', head, 'position') or 0), rows}
