return {redis.call('XLEN', events), tonumber(redis.call('HGET', meta, 'bytes') or 0), redis.call('XLEN', dead)}
