-- An event's stream id is "<position>-0". Positions start from the clock, so one that a consumer
-- still holds means nothing in a spool that has since been emptied and refilled.
local events, meta, retries, consumers, dead, bell = unpack(KEYS, 1, 6)
local GROUP = 'consumers'

local function ring()
  if redis.call('LLEN', bell) == 0 then
    redis.call('RPUSH', bell, 1)
  end
end

