listen: 8080
pools:
  p:
    backends:
    - {address: '127.0.1.1:21592', name: c1, weight: 2}
    - {address: '[::1]:21592', name: c2, weight: 3}
    - {address: '127.0.1.12:21592', name: c3, weight: 1}
    - {address: '127.0.1.2:21592', name: c4, weight: 7}
    compat: envoy
    hash-key: uri
    policy: maglev
#= /a/0	c4
#= /video/long-name-of-a-segment/0.ts	c3
#= /q/0?x=1&y=2	c4
#= /caf%C3%A9/0	c3
#= /a/1	c1
#= /video/long-name-of-a-segment/1.ts	c4
#= /q/1?x=1&y=2	c4
#= /caf%C3%A9/1	c2
#= /a/2	c2
#= /video/long-name-of-a-segment/2.ts	c1
#= /q/2?x=1&y=2	c3
#= /caf%C3%A9/2	c1
#= /a/3	c4
#= /video/long-name-of-a-segment/3.ts	c4
#= /q/3?x=1&y=2	c1
#= /caf%C3%A9/3	c2
#= /a/4	c4
#= /video/long-name-of-a-segment/4.ts	c3
#= /q/4?x=1&y=2	c4
#= /caf%C3%A9/4	c2
#= /a/5	c4
#= /video/long-name-of-a-segment/5.ts	c4
#= /q/5?x=1&y=2	c3
#= /caf%C3%A9/5	c2
#= /a/6	c2
#= /video/long-name-of-a-segment/6.ts	c4
#= /q/6?x=1&y=2	c4
#= /caf%C3%A9/6	c4
#= /a/7	c4
#= /video/long-name-of-a-segment/7.ts	c4
#= /q/7?x=1&y=2	c4
#= /caf%C3%A9/7	c4
#= /a/8	c1
#= /video/long-name-of-a-segment/8.ts	c4
#= /q/8?x=1&y=2	c4
#= /caf%C3%A9/8	c1
#= /a/9	c2
#= /video/long-name-of-a-segment/9.ts	c4
#= /q/9?x=1&y=2	c2
#= /caf%C3%A9/9	c4
#= /a/10	c4
#= /video/long-name-of-a-segment/10.ts	c1
#= /q/10?x=1&y=2	c4
#= /caf%C3%A9/10	c2
#= /a/11	c2
#= /video/long-name-of-a-segment/11.ts	c1
#= /q/11?x=1&y=2	c4
#= /caf%C3%A9/11	c4
