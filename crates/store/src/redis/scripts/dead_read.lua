local rows = {}
each_dead(function(_, event, attempts, reason)
  rows[#rows + 1] = {event, attempts, reason}
  return true
end)
return rows
