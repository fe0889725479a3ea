import { createServer } from 'ozoned';
import { expect, test } from 'vitest';
import { tempTree } from '../support/files.js';
import { configuration } from '../support/site.js';

const refusal = (parts) => createServer({ xml: configuration(parts) }).catch((error) => error);
const STATIC = '<static dir="."/>';

test("a skipped module's warning comes with the error for its tag, which suggests no other", async () => {
  const { message, problems } = await refusal({ loads: ['*'], server: '<extension module="shop.cmo"/>', host: '<a/>' });
  expect(message).toMatch(/:4:2: warning: skipping shop\.cmo.*unknown tag <a>.*skipped: shop\.cmo \(line 4\)/s);
  expect(message).not.toMatch(/Did you mean/);
  expect(problems).toHaveLength(1);
});

test('a misspelt tag still gets its suggestion', async () => {
  const { message } = await refusal({ loads: ['staticmod', 'eliom'], host: '<statik/>' });
  expect(message).toContain('Did you mean <static>?');
});

test('no unknown tag follows an extension that failed to load, but other errors do', async () => {
  const server = `<extension module="${tempTree({ 'a.mjs': 'export default {' })}/a.mjs"/>`;
  const { problems } = await refusal({ loads: ['staticmod'], server, host: '<mine/><static/>' });
  expect(problems.map(({ message }) => message)).toEqual([
    'Unexpected end of input',
    expect.stringMatching(/^<static> needs/),
  ]);
});

test('each site with Eliom gets one error, at its <eliom>', async () => {
  const { problems, message } = await refusal({
    host: '<site path="a"><eliommodule/>\n<eliommodule/>\n<eliom/></site>\n<site path="b"><eliommodule/></site>',
  });
  expect(message.match(/:\d+:\d+: <\w+>/g)).toEqual([':8:2: <eliom>', ':9:17: <eliommodule>']);
  expect(problems[0].hint).toMatch(
    /<revproxy to="http:\/\/127.0.0.1:8081"\/>.*lines 6, 7.*<extension name="revproxy"/s,
  );
});

test.each([
  [`${STATIC}\n<eliom/>\n<deflate/>`, undefined],
  [`<eliommodule/>\n${STATIC}\n<eliom/>`, undefined],
  [`<site path="a"><eliom/></site>\n<site path="b">${STATIC}</site>\n<revproxy to="http://a"/>`, undefined],
  [`<eliom/>\n${STATIC}\n<redirect suburl="a" dest="/b"/>`, 'these lines after the <redirect> on line 8'],
  [`<eliom/>\n<site path="b">\n${STATIC}</site>`, 'these lines after the <site> on line 7'],
  [`<site path="a">\n<eliom/></site>\n${STATIC}`, 'the <site> on line 6 after the <static> on line 8'],
])('the move for %j is: %s', async (host, move) => {
  const { problems } = await refusal({ loads: ['*'], host });
  expect(problems.map(({ hint }) => /so move (.*)\./.exec(hint)?.[1])).toEqual([move]);
});
