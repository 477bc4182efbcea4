-- wrk's script: asks for /SIZE/1 to /SIZE/KEYS in a random order, and ends with one line of figures.
local requests = {}

function init(args)
  for key = 1, tonumber(args[2]) do
    requests[key] = wrk.format("GET", "/" .. args[1] .. "/" .. key)
  end
end

function request()
  return requests[math.random(#requests)]
end

function done(summary, latency)
  local e = summary.errors
  print("result", summary.requests, summary.duration, latency:percentile(99), e.connect + e.read + e.write + e.status + e.timeout)
end
