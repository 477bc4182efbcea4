listen: 8080
pools:
  p:
    backends: ['c0:80', 'c1:80', 'c2:80']
    hash-key: uri
    policy: hash-slots
#= {user1}.a	c1:80
#= b{user1}	c1:80
#= a{}{b}	c2:80
#= a{{b}}c	c1:80
#= a{b}{c}	c0:80
#= }a{	c2:80
#= {	c0:80
#= 123456789	c2:80
#= /a/0	c2:80
#= /video/long-name-of-a-segment/0.ts	c1:80
#= /q/0?x=1&y=2	c2:80
#= /café/0	c2:80
#= /a/1	c2:80
#= /video/long-name-of-a-segment/1.ts	c1:80
#= /q/1?x=1&y=2	c0:80
#= /café/1	c2:80
#= /a/2	c0:80
#= /video/long-name-of-a-segment/2.ts	c2:80
#= /q/2?x=1&y=2	c2:80
#= /café/2	c0:80
#= /a/3	c1:80
#= /video/long-name-of-a-segment/3.ts	c0:80
#= /q/3?x=1&y=2	c0:80
#= /café/3	c1:80
#= /a/4	c2:80
#= /video/long-name-of-a-segment/4.ts	c0:80
#= /q/4?x=1&y=2	c1:80
#= /café/4	c2:80
#= /a/5	c2:80
#= /video/long-name-of-a-segment/5.ts	c1:80
#= /q/5?x=1&y=2	c0:80
#= /café/5	c2:80
#= /a/6	c0:80
#= /video/long-name-of-a-segment/6.ts	c2:80
#= /q/6?x=1&y=2	c1:80
#= /café/6	c0:80
#= /a/7	c1:80
#= /video/long-name-of-a-segment/7.ts	c0:80
#= /q/7?x=1&y=2	c0:80
#= /café/7	c1:80
#= /a/8	c2:80
#= /video/long-name-of-a-segment/8.ts	c1:80
#= /q/8?x=1&y=2	c0:80
#= /café/8	c2:80
#= /a/9	c2:80
#= /video/long-name-of-a-segment/9.ts	c2:80
#= /q/9?x=1&y=2	c2:80
#= /café/9	c2:80
