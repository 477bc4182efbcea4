listen: 127.0.0.1:8080
pools:
  p:
    spread-zones: true
    vnodes: 100
    backends:
      - 10.0.0.1:6081
      - "http://[2001:db8::2]:6081"
      - {name: cache-3, address: "cache-3.internal:80", weight: 3, zone: a}
      - {name: caché-4, address: "10.0.0.4:6081", weight: 2, zone: b}
      - {name: drained, address: "10.0.0.5:6081", weight: 0}
      - Cache-6.internal:80
#= /object/0	[2001:db8::2]:6081	cache-3	caché-4
#= /object/1	cache-3	10.0.0.1:6081	caché-4
#= /object/2	[2001:db8::2]:6081	cache-3	caché-4
#= /object/3	cache-3	caché-4	10.0.0.1:6081
#= /object/4	caché-4	[2001:db8::2]:6081	cache-3
#= /object/5	cache-3	10.0.0.1:6081	caché-4
#= /object/6	10.0.0.1:6081	cache-3	caché-4
#= /object/7	Cache-6.internal:80	cache-3	caché-4
#= /object/8	caché-4	10.0.0.1:6081	cache-3
#= /object/9	cache-3	10.0.0.1:6081	caché-4
#= /object/10	cache-3	caché-4	[2001:db8::2]:6081
#= /object/11	caché-4	cache-3	Cache-6.internal:80
#= /object/12	10.0.0.1:6081	cache-3	caché-4
#= /object/13	10.0.0.1:6081	caché-4	cache-3
#= /object/14	[2001:db8::2]:6081	cache-3	caché-4
#= /object/15	caché-4	cache-3	[2001:db8::2]:6081
#= /object/16	caché-4	10.0.0.1:6081	cache-3
#= /object/17	caché-4	cache-3	Cache-6.internal:80
#= /object/18	cache-3	10.0.0.1:6081	caché-4
#= /object/19	cache-3	Cache-6.internal:80	caché-4
#= /object/20	cache-3	caché-4	Cache-6.internal:80
#= /object/21	caché-4	10.0.0.1:6081	cache-3
#= /object/22	cache-3	caché-4	10.0.0.1:6081
#= /object/23	cache-3	10.0.0.1:6081	caché-4
#= /	cache-3	caché-4	[2001:db8::2]:6081
#= k	10.0.0.1:6081	caché-4	cache-3
#= /é	[2001:db8::2]:6081	cache-3	caché-4
#= /a/{tag}/1	cache-3	caché-4	10.0.0.1:6081
#= /b/{tag}/2	cache-3	caché-4	10.0.0.1:6081
#= /a/b/c?x=1&utm_source=z	cache-3	10.0.0.1:6081	caché-4
#= https://Example.com:8443/a/b/c?x=1	cache-3	10.0.0.1:6081	caché-4
#= /long/long/long/long/	Cache-6.internal:80	cache-3	caché-4
#= /long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/	cache-3	caché-4	[2001:db8::2]:6081
#= /long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/	10.0.0.1:6081	cache-3	caché-4
