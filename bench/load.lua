-- wrk script. Arguments: a file of "path<TAB>token<TAB>encoding" lines that are sent in turn, and optionally a file to POST.
local requests, position, threads = {}, 0, {}
refused = 0

function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  local body = args[2] and assert(io.open(args[2])):read("*a")
  for line in io.lines(args[1]) do
    local path, token, encoding = line:match("^(.*)\t(.*)\t(.*)$")
    local headers = { Accept = "application/fhir+json" }
    if token ~= "" then headers.Authorization = "Bearer " .. token end
    if encoding ~= "" then headers["Accept-Encoding"] = encoding end
    if body then headers["Content-Type"] = "application/fhir+json" end
    table.insert(requests, wrk.format(body and "POST" or "GET", path, headers, body))
  end
  -- Start anywhere, so that short rounds over a long list do not all use the same tokens.
  math.randomseed(os.time())
  position = math.random(#requests)
end

function request()
  position = position % #requests + 1
  return requests[position]
end

-- wrk's own count of bad statuses leaves out 3xx.
function response(status)
  if status < 200 or status > 299 then refused = refused + 1 end
end

function done(summary, latency)
  local errors, non2xx = summary.errors, 0
  for _, thread in ipairs(threads) do non2xx = non2xx + thread:get("refused") end
  io.write(string.format(
    '{"requests":%d,"seconds":%f,"non2xx":%d,"socketErrors":%d,"p50":%f,"p99":%f,"slowest":%f}\n',
    summary.requests, summary.duration / 1e6, non2xx, errors.connect + errors.read + errors.write + errors.timeout,
    latency:percentile(50) / 1e3, latency:percentile(99) / 1e3, latency.max / 1e3))
end
