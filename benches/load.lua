-- For wrk: posts the JPEGs named after `--` in turn, each with a comment that makes its bytes new.
-- With COPIES set, each request holds that many pictures and a random probability.
local pictures, count = {}, 0
local copies = tonumber(os.getenv("COPIES"))

function init(paths)
  for index, path in ipairs(paths) do
    pictures[index] = assert(io.open(path, "rb")):read("*a"):sub(3)
  end
  wrk.headers["Content-Type"] = "multipart/form-data; boundary=load"
  math.randomseed(os.time())
  -- Building a request costs more than refusing it, so a flood sends the same one over and over.
  if os.getenv("FLOOD") then
    wrk.method, wrk.body, request = "POST", body(), nil
  end
end

function body()
  local parts = {}
  for _ = 1, copies or 1 do
    count = count + 1
    parts[#parts + 1] = '--load\r\nContent-Disposition: form-data; name="file"; filename="a.jpg"\r\n\r\n'
    parts[#parts + 1] = ("\255\216\255\254\0\26%012d%012d"):format(os.time(), count)
    parts[#parts + 1] = pictures[count % #pictures + 1]
    parts[#parts + 1] = "\r\n"
  end
  parts[#parts + 1] = "--load--\r\n"
  return table.concat(parts)
end

function request()
  local query = copies and "?probability=" .. math.random() or ""
  return wrk.format("POST", wrk.path .. query, nil, body())
end

function done(totals, latencies)
  local failed = totals.errors.status
  print(('{"served": %d, "failed": %d, "seconds": %f, "median_ms": %f}'):format(
    totals.requests - failed, failed, totals.duration / 1e6, latencies:percentile(50) / 1e3))
end
