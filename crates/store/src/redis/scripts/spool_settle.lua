-- Each settlement is a position, then "done" and the size, "return" and nothing, or a delay in ms
-- and a reason.
for at = 6, #ARGV, 3 do
  local id = ARGV[at] .. '-0'
  if ARGV[at + 1] == 'done' then
    remove(id, ARGV[at + 2])
  else
    local pending = redis.call('XPENDING', events, GROUP, id, id, 1, consumer)[1]
    if pending and ARGV[at + 1] == 'return' then
      put_back(pending, 0)
    elseif pending then
      put_back(pending, now + ARGV[at + 1] * 1000, ARGV[at + 2])
    end
  end
end
