-- The keys, and the changes of state that both sides make. Each operation runs as one transaction.
--
-- A job's steps are its chunks, 0 .. chunks - 1, and then the merge, which has the number `chunks`.
-- A step is in exactly one place: not yet handed out (from `next` on), pending, leased, or done.
-- A paused step is pending or leased. What it needs to carry on is among the job's parts, as 'state:step',
-- and the millionths of it that are done as 'share:step'. The record's `partial` is the sum of those shares.
--
-- A part or a state is sent in pieces, so that no one write outlasts a timeout or holds Redis up. Its own field
-- has the last piece. Any before it are 'piece:token:0' and so on, and 'pieces:field' then has 'token count'.
-- Until the last piece arrives, 'upload:step' has that instead.

local PREFIX = 'stochstab:'
local READY = PREFIX .. 'ready'      -- zset: jobs with a step to hand out, by whose turn it is
local LEASES = PREFIX .. 'leases'    -- zset: 'id:step', by when the lease lapses
local WORKERS = PREFIX .. 'workers'  -- zset: 'processes:name', by when the worker counts as gone
local CALLS = PREFIX .. 'calls'      -- list: Celery's queue
local EXPIRY = PREFIX .. 'expiry'    -- zset: 'id:owner:status:kind' of ended jobs, by when they expire
local TOTALS = PREFIX .. 'totals'    -- hash: counts and durations of ended jobs
local RETRIES = PREFIX .. 'retries'  -- hash: attempts that failed, by cause
local DISK = PREFIX .. 'disk'        -- hash, while the embedded Valkey's disk is short: the bytes that workers
                                     -- may still write (`room`), and the room below which it is tight (`needed`)
local ENDED = PREFIX .. 'ended'      -- channel: the id of each job that ends or is deleted

-- A record has the oldest format that describes it, so that older releases can serve it during an upgrade.
local FIRST_FORMAT, FORMAT_WITH_PIECES = 1, 2
local FORMAT = FORMAT_WITH_PIECES
-- A job's first step and its merge queue as if they had waited this long already. Small jobs thus pass
-- large ones, yet cannot starve them.
local HEAD_START_MS = 30000
local DURATION_BUCKETS = {0.1, 0.5, 1, 5, 15, 60, 300, 1800, 7200}

local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local now_us = clock[1] .. string.format('%06d', clock[2])

local op = {}

local function key(id, suffix)
  return PREFIX .. 'job:' .. id .. (suffix and ':' .. suffix or '')
end

local function load(id)
  local names = {'id', 'format', 'kind', 'owner', 'status', 'created_us', 'revision', 'chunks', 'next',
                 'keep_ms', 'idempotency'}
  local values = redis.call('HMGET', key(id), unpack(names))
  if not values[1] then return nil end
  local job = {}
  for i, name in ipairs(names) do job[name] = values[i] end
  job.chunks, job.next = tonumber(job.chunks), tonumber(job.next)
  return job
end

local function unfinished(job)
  return job ~= nil and (job.status == 'queued' or job.status == 'running')
end

local function listing(owner, status, kind)
  return PREFIX .. 'list:' .. owner .. ':' .. status .. ':' .. kind
end

local function listings(job)
  return {listing(job.owner, '', ''), listing(job.owner, '', job.kind),
          listing(job.owner, job.status, ''), listing(job.owner, job.status, job.kind)}
end

local function enlist(job)
  for _, list in ipairs(listings(job)) do redis.call('ZADD', list, job.created_us, job.id) end
  if unfinished(job) then redis.call('SADD', PREFIX .. job.status, job.id) end
end

local function unlist(job)
  for _, list in ipairs(listings(job)) do redis.call('ZREM', list, job.id) end
  if unfinished(job) then redis.call('SREM', PREFIX .. job.status, job.id) end
end

local function move(job, status, time_field)
  unlist(job)
  job.status = status
  enlist(job)
  redis.call('HSET', key(job.id), 'status', status, time_field, now)
end

local function expiry_entry(job)
  return table.concat({job.id, job.owner, job.status, job.kind}, ':')
end

-- Redis removes an expired job's own keys; this removes what points to them.
local function forget_expired()
  for _, entry in ipairs(redis.call('ZRANGE', EXPIRY, '-inf', now, 'BYSCORE', 'LIMIT', 0, 500)) do
    local id, owner, status, kind = string.match(entry, '^(.-):(.-):(.-):(.*)$')
    unlist({id = id, owner = owner, status = status, kind = kind})
    redis.call('ZREM', EXPIRY, entry)
  end
end

local function is_disk_tight()
  local disk = redis.call('HMGET', DISK, 'room', 'needed')
  return disk[1] and tonumber(disk[1]) < tonumber(disk[2])
end

local function worker_processes()
  local total = 0
  for _, worker in ipairs(redis.call('ZRANGE', WORKERS, now, '+inf', 'BYSCORE')) do
    total = total + tonumber(string.match(worker, '^%d+'))
  end
  return total
end

local function steps_to_hand_out(job)
  return job.chunks - job.next + redis.call('SCARD', key(job.id, 'pending'))
end

-- Keep a Celery message queued for each step that a worker could start now. A message names no step, so
-- one that is lost or delivered twice does no harm. It is written here, in Celery's protocol 2, because it
-- then commits with the change that called for it, and gets through when Redis is full.
local function call_workers()
  local processes = worker_processes()
  if processes == 0 then return end
  local steps = 0
  for _, id in ipairs(redis.call('ZRANGE', READY, 0, processes - 1)) do
    local job = load(id)
    steps = steps + (job and steps_to_hand_out(job) or 1)
    if steps >= processes then break end
  end
  for n = redis.call('LLEN', CALLS) + 1, math.min(steps, processes) do
    local id = now_us .. '-' .. n
    redis.call('LPUSH', CALLS, cjson.encode({
      body = '[[], {}, {}]',
      ['content-type'] = 'application/json',
      ['content-encoding'] = 'utf-8',
      headers = {lang = 'py', task = 'stochstab.step', id = id},
      properties = {correlation_id = id, delivery_tag = id,
                    delivery_info = {exchange = '', routing_key = CALLS}},
    }))
  end
end

local function offer(job, step)
  redis.call('SADD', key(job.id, 'pending'), step)
  redis.call('ZADD', READY, 'LT', now - HEAD_START_MS, job.id)
end

-- A lone chunk is computed within the merge step, which spares a small job a trip through the queue.
local function schedule(job, revision, chunks, plan)
  local lone = tonumber(chunks) <= 1
  redis.call('HSET', key(job.id), 'revision', revision, 'chunks', chunks, 'plan', plan,
             'next', lone and chunks or 0, 'done', 0, 'partial', 0)
  redis.call('ZADD', READY, now - HEAD_START_MS, job.id)
  if lone then offer(job, chunks) end
end

local function drop_work(job)
  for _, step in ipairs(redis.call('HKEYS', key(job.id, 'leases'))) do
    redis.call('ZREM', LEASES, job.id .. ':' .. step)
  end
  redis.call('UNLINK', key(job.id, 'leases'), key(job.id, 'pending'), key(job.id, 'attempts'),
             key(job.id, 'parts'))
  redis.call('HDEL', key(job.id), 'next', 'writer', 'is_long')
  -- Release 0.1.0 kept the request only within the plan.
  if redis.call('HEXISTS', key(job.id), 'request') == 1 then redis.call('HDEL', key(job.id), 'plan') end
  redis.call('ZREM', READY, job.id)
  if redis.call('EXISTS', READY) == 0 then redis.call('DEL', CALLS) end
end

local function count_ended(job)
  local seconds = math.max(0, now - job.created_us / 1000) / 1000
  local labels = job.kind .. ':' .. job.status .. ':'
  redis.call('HINCRBYFLOAT', TOTALS, labels .. 'sum', seconds)
  redis.call('HINCRBY', TOTALS, labels .. '+Inf', 1)
  for _, bound in ipairs(DURATION_BUCKETS) do
    redis.call('HINCRBY', TOTALS, labels .. bound, seconds <= bound and 1 or 0)
  end
end

local function finish(job, status, error)
  move(job, status, 'finished_ms')
  drop_work(job)
  if status ~= 'succeeded' then redis.call('UNLINK', key(job.id, 'result')) end
  if error then redis.call('HSET', key(job.id), 'error', error) end
  local expires = now + job.keep_ms
  redis.call('HSET', key(job.id), 'expires_ms', expires)
  redis.call('ZADD', EXPIRY, expires, expiry_entry(job))
  redis.call('PEXPIREAT', key(job.id), expires)
  redis.call('PEXPIREAT', key(job.id, 'result'), expires)
  if job.idempotency then redis.call('PEXPIREAT', job.idempotency, expires) end
  count_ended(job)
  -- A script is not rolled back, so news that cannot be sent must not turn what was done into an error.
  redis.pcall('PUBLISH', ENDED, job.id)
end
