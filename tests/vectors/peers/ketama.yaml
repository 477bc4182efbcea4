listen: 8080
pools:
  p:
    backends:
    - {address: '127.0.1.1:21613', name: c1, weight: 2}
    - {address: '[::1]:21613', name: c2, weight: 3}
    - {address: '127.0.1.12:21613', name: c3, weight: 1}
    - {address: '127.0.1.2:21613', name: c4, weight: 7}
    compat: ketama
    hash-key: uri
#= /a/0	c2
#= /video/long-name-of-a-segment/0.ts	c2
#= /q/0?x=1&y=2	c4
#= /café/0	c4
#= /a/1	c3
#= /video/long-name-of-a-segment/1.ts	c1
#= /q/1?x=1&y=2	c4
#= /café/1	c4
#= /a/2	c1
#= /video/long-name-of-a-segment/2.ts	c2
#= /q/2?x=1&y=2	c4
#= /café/2	c4
#= /a/3	c4
#= /video/long-name-of-a-segment/3.ts	c4
#= /q/3?x=1&y=2	c3
#= /café/3	c1
#= /a/4	c4
#= /video/long-name-of-a-segment/4.ts	c4
#= /q/4?x=1&y=2	c2
#= /café/4	c4
#= /a/5	c1
#= /video/long-name-of-a-segment/5.ts	c4
#= /q/5?x=1&y=2	c1
#= /café/5	c2
#= /a/6	c2
#= /video/long-name-of-a-segment/6.ts	c3
#= /q/6?x=1&y=2	c4
#= /café/6	c2
#= /a/7	c4
#= /video/long-name-of-a-segment/7.ts	c2
#= /q/7?x=1&y=2	c4
#= /café/7	c2
#= /a/8	c4
#= /video/long-name-of-a-segment/8.ts	c3
#= /q/8?x=1&y=2	c1
#= /café/8	c3
#= /a/9	c3
#= /video/long-name-of-a-segment/9.ts	c2
#= /q/9?x=1&y=2	c2
#= /café/9	c3
#= /a/10	c2
#= /video/long-name-of-a-segment/10.ts	c3
#= /q/10?x=1&y=2	c4
#= /café/10	c4
#= /a/11	c4
#= /video/long-name-of-a-segment/11.ts	c2
#= /q/11?x=1&y=2	c2
#= /café/11	c4
