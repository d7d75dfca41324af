-- An event's stream id is "<position>-0". Positions start from the clock, so one that a consumer
-- still holds means nothing in a spool that has since been emptied and refilled.
--
-- An event that came while the spool was half full has its identity in `shares`, under its id. There,
-- n<identity> and b<identity> count such events and their bytes.
local events, meta, retries, consumers, dead, bell, shares = unpack(KEYS, 1, 7)
local GROUP = 'consumers'

local function ring()
  if redis.call('LLEN', bell) == 0 then
    redis.call('RPUSH', bell, 1)
  end
end

