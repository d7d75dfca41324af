-- Each settlement is a position, then "done" and the size, "return" and nothing, or a delay in ms
-- and a reason.
local done, sizes = {}, {}
for at = 6, #ARGV, 3 do
  if ARGV[at + 1] == 'done' then
    done[#done + 1], sizes[#sizes + 1] = ARGV[at] .. '-0', ARGV[at + 2]
  end
end
remove(done, sizes)

for at = 6, #ARGV, 3 do
  local id = ARGV[at] .. '-0'
  local pending = ARGV[at + 1] ~= 'done' and redis.call('XPENDING', events, GROUP, id, id, 1, consumer)[1]
  if pending and ARGV[at + 1] == 'return' then
    put_back(pending, 0)
  elseif pending then
    put_back(pending, now + ARGV[at + 1] * 1000, ARGV[at + 2])
  end
end
