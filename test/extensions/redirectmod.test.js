import { expect, test } from 'vitest';
import { refusal } from '../chain/steps.js';
import { site } from '../support/site.js';

const loads = ['redirectmod'];

test.each([
  ['suburl="old/(.*)" dest="/new/\\1"', '/s/old/a%20b?x=1', '/new/a%20b?x=1'],
  ['suburl="café" dest="/new"', '/s//./caf%c3%a9', '/new'],
  ['suburl="old" dest="/new"', '/s/older', undefined],
  ['suburl="old" dest="/new"', '/s/old?x=1', undefined],
  ['suburl="http.*" dest="/new"', '/s/a', undefined],
  [
    'fullurl="http://([^/]*)/(.*)" dest="https://\\1/\\2"',
    'http://A.test:81/s/%C3%A9?x',
    'https://a.test:81/s/%C3%A9?x',
  ],
  ['fullurl="http://(.*)" dest="https://\\1"', 'http://[::1]/s/a', 'https://[::1]/s/a'],
  ['fullurl="https://.*" dest="/new"', 'http://a.test/s/', undefined],
  ['fullurl="(http://[^/]*)/s/(.*)" dest="\\1\\2"', 'http://a.test/s/.other.test', 'http://a.test/.other.test'],
  ['regexp="(.*)a" dest="/\\1"', '/s/ba', '/b'],
  ['regexp="http://a.test/(.*)" dest="/n/\\1"', 'http://a.test/s/b', '/n/s/b'],
  ['suburl="go\\?to=(.*)" dest="\\1"', '/s/go?to=//other.test', '/other.test'],
])('<redirect %s/> sends %s to %s', async (attributes, url, location) => {
  const { get } = await site({ loads, host: `<site path="s"><redirect ${attributes}/></site>` });
  const { status, headers } = await get(url);
  expect([status, headers.location]).toEqual([location ? 301 : 404, location]);
});

test.each([
  ['temporary="temporary"', 302],
  ['temporary="false"', 301],
  ['status="303"', 303],
  ['status="307"', 307],
  ['status="308"', 308],
])('%s gives %d, whatever the method', async (attribute, status) => {
  const { get } = await site({ loads, host: `<redirect suburl="" dest="/a" ${attribute}/>` });
  expect((await get('/', { method: 'POST' })).status).toBe(status);
});

test.each([
  ['dest="/"', /exactly one of/],
  ['suburl="a" fullurl="a" dest="/"', /exactly one of/],
  ['suburl="(a)" dest="/\\2"', /no group \\2/],
  ['suburl="a" dest="/" status="200"', /"307"/],
  ['suburl="a" dest="/" status="307" temporary="true"', /not both/],
])('<redirect %s/> is refused', async (attributes, message) => {
  expect(await refusal({ loads, host: `<redirect ${attributes}/>` })).toMatch(message);
});
