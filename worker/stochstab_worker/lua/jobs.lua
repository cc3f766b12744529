-- What the API does to jobs.

local function view(id)
  local names = {'format', 'id', 'kind', 'status', 'chunks', 'done', 'partial', 'label', 'created_us',
                 'started_ms', 'finished_ms', 'expires_ms', 'error', 'result_bytes', 'result_format'}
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

-- Returns the text of INFO memory, or nil if it is withheld.
local function memory()
  local text = redis.pcall('INFO', 'memory')
  return type(text) == 'string' and text or nil
end

-- Returns why no job can be kept safely, if that is so.
local function unfit()
  if not redis.acl_check_cmd('INFO') then return 'no info' end
  local text = memory()
  if text and not string.find(text, '\nmaxmemory:0\r', 1, true)
    and not string.find(text, 'maxmemory_policy:noeviction', 1, true) then
    return 'evicts'
  end
  if is_disk_tight() then return 'disk' end
end

local function unfinished_of(owner)
  return redis.call('ZCARD', listing(owner, 'queued', '')) + redis.call('ZCARD', listing(owner, 'running', ''))
end

function op.fitness()
  return unfit() or false
end

function op.submit(id, owner, kind, revision, chunks, plan, request, fingerprint, label, idempotency,
                   keep_ms, most, most_per_owner)
  idempotency = idempotency ~= '' and PREFIX .. 'idempotency:' .. owner .. ':' .. idempotency
  local first = idempotency and redis.call('GET', idempotency) or id
  local seen = redis.call('HGET', key(first), 'fingerprint')
  if seen then return seen == fingerprint and {'accepted', view(first)} or {'conflict', first} end
  local reason = unfit()
  if reason then return {reason, ''} end
  if most_per_owner ~= '' and unfinished_of(owner) >= tonumber(most_per_owner) then return {'share', ''} end
  if redis.call('SCARD', PREFIX .. 'queued') + redis.call('SCARD', PREFIX .. 'running') >= tonumber(most) then
    return {'full', ''}
  end

  -- A full Redis refuses this, the script's first write, and lets the others through.
  redis.call('HSET', key(id), 'format', FIRST_FORMAT, 'id', id, 'owner', owner, 'kind', kind, 'status', 'queued',
             'created_us', now_us, 'keep_ms', keep_ms, 'fingerprint', fingerprint, 'seconds', 0,
             'request', request)
  if label ~= '' then redis.call('HSET', key(id), 'label', label) end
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

-- Returns the cursor of the next page, or '', and then the jobs. Labels have no index, so a search for one
-- looks at no more than `scan` jobs, and may return a short page that is not the last.
function op.page(owner, status, kind, label, before, limit, scan)
  forget_expired()
  local most = label == '' and limit + 1 or tonumber(scan)
  local found = redis.call('ZRANGE', listing(owner, status, kind), before, '-inf', 'BYSCORE', 'REV',
                           'LIMIT', 0, most, 'WITHSCORES')
  local page, matches = {''}, 0
  for i = 1, #found, 2 do
    if label == '' or redis.call('HGET', key(found[i]), 'label') == label then
      if matches == tonumber(limit) then return page end
      matches = matches + 1
      page[#page + 1] = view(found[i]) or nil
    end
    page[1] = string.format('%.0f', found[i + 1])
  end
  if #found < 2 * most then page[1] = '' end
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
  local queued, oldest_us = redis.call('SMEMBERS', PREFIX .. 'queued'), tonumber(now_us)
  for _, id in ipairs(queued) do
    oldest_us = math.min(oldest_us, tonumber(redis.call('HGET', key(id), 'created_us') or now_us))
  end
  return {worker_processes(), #queued, redis.call('SCARD', PREFIX .. 'running'), now_us - oldest_us,
          string.match(memory() or '', 'used_memory:(%d+)') or false,
          redis.call('HGETALL', RETRIES), redis.call('HGETALL', TOTALS)}
end

function op.workers()
  return worker_processes()
end
