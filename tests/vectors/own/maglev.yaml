listen: 127.0.0.1:8080
pools:
  p:
    policy: maglev
    backends:
      - 10.0.0.1:6081
      - "http://[2001:db8::2]:6081"
      - {name: cache-3, address: "cache-3.internal:80", weight: 3}
      - {name: caché-4, address: "10.0.0.4:6081", weight: 2}
      - {name: drained, address: "10.0.0.5:6081", weight: 0}
      - Cache-6.internal:80
#= /object/0	caché-4	10.0.0.1:6081	cache-3
#= /object/1	caché-4	[2001:db8::2]:6081	cache-3
#= /object/2	Cache-6.internal:80	caché-4	cache-3
#= /object/3	cache-3	10.0.0.1:6081	caché-4
#= /object/4	[2001:db8::2]:6081	10.0.0.1:6081	caché-4
#= /object/5	caché-4	10.0.0.1:6081	Cache-6.internal:80
#= /object/6	cache-3	[2001:db8::2]:6081	10.0.0.1:6081
#= /object/7	Cache-6.internal:80	cache-3	caché-4
#= /object/8	10.0.0.1:6081	Cache-6.internal:80	cache-3
#= /object/9	cache-3	caché-4	10.0.0.1:6081
#= /object/10	cache-3	10.0.0.1:6081	caché-4
#= /object/11	cache-3	caché-4	[2001:db8::2]:6081
#= /object/12	cache-3	[2001:db8::2]:6081	10.0.0.1:6081
#= /object/13	cache-3	Cache-6.internal:80	caché-4
#= /object/14	cache-3	[2001:db8::2]:6081	10.0.0.1:6081
#= /object/15	[2001:db8::2]:6081	caché-4	Cache-6.internal:80
#= /object/16	[2001:db8::2]:6081	caché-4	10.0.0.1:6081
#= /object/17	cache-3	caché-4	10.0.0.1:6081
#= /object/18	cache-3	Cache-6.internal:80	10.0.0.1:6081
#= /object/19	Cache-6.internal:80	cache-3	caché-4
#= /object/20	10.0.0.1:6081	caché-4	cache-3
#= /object/21	10.0.0.1:6081	[2001:db8::2]:6081	cache-3
#= /object/22	cache-3	Cache-6.internal:80	10.0.0.1:6081
#= /object/23	Cache-6.internal:80	caché-4	[2001:db8::2]:6081
#= /	10.0.0.1:6081	cache-3	Cache-6.internal:80
#= k	10.0.0.1:6081	[2001:db8::2]:6081	cache-3
#= /é	caché-4	Cache-6.internal:80	cache-3
#= /a/{tag}/1	cache-3	Cache-6.internal:80	10.0.0.1:6081
#= /b/{tag}/2	cache-3	caché-4	10.0.0.1:6081
#= /a/b/c?x=1&utm_source=z	cache-3	Cache-6.internal:80	[2001:db8::2]:6081
#= https://Example.com:8443/a/b/c?x=1	cache-3	Cache-6.internal:80	[2001:db8::2]:6081
#= /long/long/long/long/	[2001:db8::2]:6081	cache-3	caché-4
#= /long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/	cache-3	caché-4	[2001:db8::2]:6081
#= /long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/long/	cache-3	Cache-6.internal:80	caché-4
