listen: 127.0.0.1:8080
pools:
  p:
    backends:
      - 10.0.0.1:6081
      - "http://[2001:db8::2]:6081"
      - {name: cache-3, address: "cache-3.internal:80", weight: 3}
      - {name: caché-4, address: "10.0.0.4:6081", weight: 2}
      - {name: drained, address: "10.0.0.5:6081", weight: 0}
      - Cache-6.internal:80
#= /object/0	caché-4	[2001:db8::2]:6081	cache-3
#= /object/1	Cache-6.internal:80	caché-4	cache-3
#= /object/2	Cache-6.internal:80	cache-3	[2001:db8::2]:6081
#= /object/3	[2001:db8::2]:6081	10.0.0.1:6081	cache-3
#= /object/4	caché-4	cache-3	[2001:db8::2]:6081
#= /object/5	caché-4	Cache-6.internal:80	cache-3
#= /object/6	10.0.0.1:6081	caché-4	cache-3
#= /object/7	Cache-6.internal:80	caché-4	cache-3
#= /object/8	cache-3	10.0.0.1:6081	caché-4
#= /object/9	cache-3	[2001:db8::2]:6081	caché-4
#= /object/10	10.0.0.1:6081	cache-3	caché-4
#= /object/11	cache-3	caché-4	10.0.0.1:6081
#= /object/12	[2001:db8::2]:6081	cache-3	10.0.0.1:6081
#= /object/13	cache-3	caché-4	Cache-6.internal:80
#= /object/14	Cache-6.internal:80	10.0.0.1:6081	[2001:db8::2]:6081
#= /object/15	Cache-6.internal:80	[2001:db8::2]:6081	cache-3
#= /object/16	cache-3	Cache-6.internal:80	10.0.0.1:6081
#= /object/17	cache-3	Cache-6.internal:80	caché-4
#= /object/18	cache-3	caché-4	Cache-6.internal:80
#= /object/19	Cache-6.internal:80	cache-3	[2001:db8::2]:6081
#= /object/20	cache-3	Cache-6.internal:80	10.0.0.1:6081
#= /object/21	cache-3	[2001:db8::2]:6081	Cache-6.internal:80
#= /object/22	10.0.0.1:6081	caché-4	[2001:db8::2]:6081
#= /object/23	cache-3	caché-4	Cache-6.internal:80
#= /	Cache-6.internal:80	caché-4	cache-3
#= k	[2001:db8::2]:6081	10.0.0.1:6081	caché-4
#= /é	Cache-6.internal:80	10.0.0.1:6081	cache-3
#= /a/{tag}/1	cache-3	caché-4	Cache-6.internal:80
#= /b/{tag}/2	cache-3	10.0.0.1:6081	caché-4
#= /a/b/c?x=1&utm_source=z	cache-3	10.0.0.1:6081	Cache-6.internal:80
#= https://Example.com:8443/a/b/c?x=1	cache-3	10.0.0.1:6081	Cache-6.internal:80
#= /long/long/long/long/	cache-3	[2001:db8::2]:6081	10.0.0.1:6081
#= /long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/	cache-3	[2001:db8::2]:6081	caché-4
#= /long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/	10.0.0.1:6081	Cache-6.internal:80	caché-4
