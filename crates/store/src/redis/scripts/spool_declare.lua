if redis.call('EXISTS', events) == 0 then
  redis.call('XGROUP', 'CREATE', events, GROUP, 0, 'MKSTREAM')
end
