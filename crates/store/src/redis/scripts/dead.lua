-- Visits the oldest dead letters, within a count and a budget of bytes, until `visit` returns false.
local function each_dead(visit)
  local after, budget = '-', tonumber(ARGV[2])
  for _ = 1, tonumber(ARGV[1]) do
    local entry = budget > 0 and redis.call('XRANGE', dead, after, '+', 'COUNT', 1)[1]
    if not entry or not visit(entry[1], entry[2][2], entry[2][4], entry[2][6]) then
      return
    end
    after, budget = '(' .. entry[1], budget - #entry[2][2]
  end
end

