import { expect, test } from 'vitest';
import { site } from '../support/site.js';

const STATIC = '<static dir="@ROOT@"/>';
const PROXY = '<revproxy to="http://127.0.0.1:1"/>';
const REDIRECT = '<redirect suburl="a" dest="/b"/>';
const REQUEST = '<requestheader header="a" dest="b"/>';
const ERROR_PAGE = '<static code="502" dest="@ROOT@/down" always="true"/>';
const limit = (size) => `<maxrequestbodysize>${size}</maxrequestbodysize>`;
const ifPath = (regexp, steps) => `<if><path regexp="${regexp}"/><then>${steps}</then></if>`;
const HEADER = '<outputfilter header="a" dest="b"/>';

async function warnings(host, more) {
  const { logs } = await site({ loads: ['*'], host, ...more });
  return logs.map(({ msg }) => msg.replace(/^\S+ /, ''));
}

test.each([
  [`<deflate/>\n${STATIC}`, /^<deflate> has no effect here.*Move it after the <static> on line 7/],
  [`${HEADER}\n<site path="a">${PROXY}</site>`, /^<outputfilter> has no effect here.*<revproxy> on line 7/],
  [`<site path="a">${STATIC}</site><site path="b"><deflate/>${STATIC}</site>`, /^<deflate> has no effect here/],
  [
    `<listdirs value="true"/><allow-forward-for/><ratelimit requests="1" seconds="1"/>${HEADER}${STATIC}`,
    /^<outputfilter> has no/,
  ],
  [`${REDIRECT}<deflate/>${STATIC}`, /^<deflate> has no effect here/],
  [`<cors/>${PROXY}`, /^<cors> has no effect here/],
  ['<rewrite regexp="/a" url="b"/>', /starts with a slash/],
  ['<static regexp="/a" dest="@ROOT@/b"/>', /starts with a slash/],
  ['<if><path regexp="/admin/.*"/><then><forbidden/></then></if>', /starts with a slash/],
  ['<fastcgi regexp="/(.*)" dir="@ROOT@" script="\\1" address="127.0.0.1:1"/>', /starts with a slash/],
  [`${STATIC}<deflate compress="only"/>`, /^<deflate> has no effect: it lists nothing/],
  [`${PROXY}\n${STATIC}`, /^<static> is never reached: the <revproxy> on line 6/],
  [`<site path="a">${PROXY}</site><site path="a/b">${REDIRECT}</site>`, /^<redirect> is never reached/],
  [`${PROXY}${REQUEST}<deflate/>`, /^<requestheader> has no effect here.*Move it before the <revproxy>/],
  [`${STATIC}<listdirs value="true"/>`, /^<listdirs> has no effect here.*Move it before the <static>/],
  [`<site path="a">${REQUEST}</site>${PROXY}`, /^<requestheader> has no effect here.*<path regexp="a\/\.\*"/],
  [`${PROXY}${ERROR_PAGE}`, /^<static> misses the errors of the <revproxy>/],
  [`<site path="a">${PROXY}</site><securityheaders/>`, /^<securityheaders> misses the errors of the <revproxy>/],
  [`<site path="a">${limit('1G')}</site>${PROXY}`, /^this site's <maxrequestbodysize> has no effect/],
  [`${limit('0')}${PROXY}`, /^a limit of 0 refuses every body.*infinity/],
  ['<site path="a.txt"><static regexp=".*" dest="@ROOT@/b"/></site>', /redirected to \/a\.txt\/.*slash="optional"/],
  [STATIC + ifPath('index.html', HEADER), /misses an index\.html.*regexp="index\.html\|"/],
  [STATIC + ifPath('.*[.]html', HEADER), /misses an index\.html.*html\|\(\.\*\/\)\?"/],
  [`<site path="a">${PROXY}</site><notfound/>`, /^<notfound> also refuses all that the <revproxy>.*<ifnotfound>/],
  [`${ifPath('a.*', PROXY)}<drop/>`, /^<drop> also refuses all that the <revproxy>/],
  [ifPath('a.*', `${STATIC}<forbidden/>`), /^<forbidden> also refuses all that the <static>/],
  [
    `<site path=".well-known">${REDIRECT}</site>${ifPath('[.].*', '<notfound/>')}`,
    /^<if> also refuses all that the <redirect>/,
  ],
  [
    '<static dir="@ROOT@" cache="1y"/><outputfilter header="Cache-Control" dest="public"/>',
    /has already set cache-control/,
  ],
  [`${PROXY}<static code="50." dest="@ROOT@/down"/>`, /misses a gateway's 502.*always="true"/],
  ['<site path="a"><revproxy to="http://127.0.0.1:1/"/></site>', /final slash does not remove.*strip="true"/],
])('%j draws a warning', async (host, message) => {
  expect(await warnings(host)).toEqual([expect.stringMatching(message)]);
});

test.each([
  `${STATIC}<deflate/>${STATIC}`,
  `<site path="a">${STATIC}</site><deflate/>${STATIC}`,
  `${REDIRECT}${HEADER}${STATIC}`,
  `<securityheaders/>${STATIC}`,
  `<site path="a">${PROXY}</site>${STATIC}`,
  `<if><method value="POST"/><then>${PROXY}</then></if>${STATIC}`,
  `${ERROR_PAGE}${PROXY}<deflate/><cors/>`,
  `${STATIC}${REQUEST}${PROXY}`,
  `<site path="a">${REQUEST}<authrequest to="127.0.0.1:1/a"/></site>${PROXY}`,
  `<site path="a">${PROXY}</site><site path="b"><securityheaders/>${STATIC}</site>`,
  `${limit('0B')}<site path="a">${limit('1G')}${PROXY}</site>`,
  '<site path="a.txt" slash="optional"><static regexp=".*" dest="@ROOT@/b"/></site>',
  STATIC + ifPath('index.html|', HEADER),
  `<site path="a">${PROXY}</site><ifnotfound><notfound/></ifnotfound>`,
  `${STATIC}<iffound><stop/></iffound><forbidden/>`,
  `<if><ssl/><then>${STATIC}</then><else><forbidden/></else></if>`,
  `<site path="a">${STATIC}</site>${ifPath('.*[.]bak', '<forbidden/>')}`,
  `<static dir="@ROOT@" cache="1y"/>${PROXY}<outputfilter header="Cache-Control" dest="no-cache"/>`,
  '<static dir="@ROOT@" cache="1y"/><outputfilter header="Cache-Control" dest="public" replace="false"/>',
])('%j draws none', async (host) => {
  expect(await warnings(host)).toEqual([]);
});

test.each([
  ['/old', 'old'],
  ['^/old/(.*)', '^old/(.*)'],
  ['\\/(a|b)', '(a|b)'],
  ['(/a|/b)', '(a|b)'],
  ['/?old', undefined],
  ['(/a)?b', undefined],
  ['/a|b', undefined],
  ['[/a]', undefined],
  ['a/b', undefined],
])('for suburl=%j the advice is %j', async (pattern, advice) => {
  const found = await warnings(`<redirect suburl="${pattern}" dest="/new"/>`);
  expect(found.map((message) => /starts with a slash.*write "(.*)"/.exec(message)[1])).toEqual(advice ? [advice] : []);
});

test.each([
  ['a.html', 'gzip'],
  ['a.js', 'gzip'],
  ['a.json', 'gzip'],
  ['a.svg', 'gzip'],
  ['a.wasm', 'gzip'],
  ['a.png', undefined],
  ['a.woff2', undefined],
  ['a.zip', undefined],
])('a bare <deflate/> sends %s as %s', async (name, encoding) => {
  const { get } = await site({ loads: ['*'], host: `${STATIC}<deflate/>`, files: { [name]: 'text' } });
  expect((await get(`/${name}`, { headers: { 'accept-encoding': 'gzip' } })).headers['content-encoding']).toBe(
    encoding,
  );
});

test("a server's body limit of 0 draws a warning", async () => {
  expect(await warnings(PROXY, { server: limit('0') })).toEqual([expect.stringMatching(/^a limit of 0/)]);
});
