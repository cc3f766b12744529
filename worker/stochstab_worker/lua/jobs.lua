-- What the API does to jobs.

local function view(id)
  local names = {'format', 'id', 'kind', 'status', 'chunks', 'done', 'created_us', 'started_ms',
                 'finished_ms', 'expires_ms', 'error', 'result_bytes'}
  local record = {}
  for i, value in ipairs(redis.call('HMGET', key(id), unpack(names))) do
    if value then record[names[i]] = value end
  end
  return record.id and cjson.encode(record) or false
end

local function owned(id, owner)
  local job = load(id)
  return job and job.owner == owner and job or nil
end

local function may_evict()
  local memory = redis.pcall('INFO', 'memory')
  return type(memory) == 'string' and not string.find(memory, '\nmaxmemory:0\r', 1, true)
    and not string.find(memory, 'maxmemory_policy:noeviction', 1, true)
end

function op.submit(id, owner, kind, revision, chunks, plan, fingerprint, idempotency, keep_ms, most)
  idempotency = idempotency ~= '' and PREFIX .. 'idempotency:' .. owner .. ':' .. idempotency
  local first = idempotency and redis.call('GET', idempotency) or id
  local seen = redis.call('HGET', key(first), 'fingerprint')
  if seen then return seen == fingerprint and {'accepted', view(first)} or {'conflict', first} end
  if may_evict() then return {'evicts', ''} end
  if redis.call('SCARD', PREFIX .. 'queued') + redis.call('SCARD', PREFIX .. 'running') >= tonumber(most) then
    return {'full', ''}
  end

  -- A full Redis refuses this, the script's first write, and lets the others through.
  redis.call('HSET', key(id), 'format', FORMAT, 'id', id, 'owner', owner, 'kind', kind, 'status', 'queued',
             'created_us', now_us, 'keep_ms', keep_ms, 'fingerprint', fingerprint, 'seconds', 0)
  if idempotency then
    redis.call('SET', idempotency, id)
    redis.call('HSET', key(id), 'idempotency', idempotency)
  end
  local job = load(id)
  enlist(job)
  schedule(job, revision, chunks, plan)
  call_workers()
  return {'accepted', view(id)}
end

function op.get(id, owner)
  return redis.call('HGET', key(id), 'owner') == owner and view(id)
end

-- Returns the cursor of the next page, or '', and then the jobs.
function op.page(owner, status, kind, before, limit)
  forget_expired()
  local found = redis.call('ZRANGE', listing(owner, status, kind), before, '-inf', 'BYSCORE', 'REV',
                           'LIMIT', 0, limit + 1, 'WITHSCORES')
  local page = {#found > 2 * limit and string.format('%.0f', found[2 * limit]) or ''}
  for i = 1, math.min(#found, 2 * limit), 2 do
    page[#page + 1] = view(found[i]) or nil
  end
  return page
end

function op.cancel(id, owner)
  local job = owned(id, owner)
  if not job then return false end
  if unfinished(job) then finish(job, 'cancelled') end
  return view(id)
end

function op.delete(id, owner)
  local job = owned(id, owner)
  if not job then return false end
  if unfinished(job) then finish(job, 'cancelled') end
  unlist(job)
  redis.call('ZREM', EXPIRY, expiry_entry(job))
  redis.call('UNLINK', key(id), key(id, 'result'))
  if job.idempotency then redis.call('DEL', job.idempotency) end
  return 1
end

function op.census()
  return {worker_processes(), redis.call('SCARD', PREFIX .. 'queued'),
          redis.call('SCARD', PREFIX .. 'running'), redis.call('HGETALL', TOTALS)}
end
