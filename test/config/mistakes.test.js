import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { checkCanSwitchTo, findAccount } from '../../dist/src/config/account.js';
import { readConfiguration } from '../../dist/src/config/configuration.js';
import { decodeSource } from '../../dist/src/config/decode.js';
import { certificateFiles, ssl } from '../support/certificates.js';
import { tempTree } from '../support/files.js';
import { site } from '../support/site.js';

const MANY = Array.from({ length: 300 }, (_, n) => `a${n}=""`).join(' ');

test.each([
  [{ host: '<site path/>' }, /:6:7: "path" has no value/],
  [{ host: '<site></site x>' }, /:6:\d+: <\/site lacks its ">"/],
  [{ host: '< site/>' }, /:6:2: expected a tag name after "<"/],
  [{ host: '<site __proto__="a"/>' }, /:6:7: "__proto__" is a reserved name/],
  [{ host: `<site ${MANY}/>` }, /:6:\d+: more than \d+ attributes/],
  [{ host: '<site dir="../a"/>' }, /:6:7: /],
  [{ hosts: '<host defaulthostname="a b"/>' }, /:5:7: .*"a b" is not a host name/],
  [{ server: '<timeout><b/></timeout>' }, /:4:\d+: <b> cannot stand inside <timeout>/],
  [{ server: '<extconf dir="@ROOT@/file"/>', files: { file: '' } }, /:4:\d+: /],
  [{ server: '<mimefile>@ROOT@/types</mimefile>', files: { types: '#\nhtml htm' } }, /line 2 starts with no type/],
  [{ loads: ['userconf'], host: '<userdirs homes=""/>' }, /:6:11: .*"homes" is empty/],
])('mistake %# is refused at its place', async (parts, message) => {
  await expect(site(parts)).rejects.toThrow(message);
});

test.each([
  [{ server: '<timeout>1</timeout><timeout>2</timeout>' }, /this <timeout> overrides the setting at \S+:4:/],
  [{ loads: ['userconf'], host: '<userdirs homes="@ROOT@/none"/>' }, /none is not a folder that can be reached/],
])('%j loads with a warning', async (parts, message) => {
  expect(JSON.stringify((await site(parts)).logs)).toMatch(message);
});

test('a host with two <ssl> is refused', async () => {
  const files = await certificateFiles('a.test');
  await expect(site({ files, host: ssl('a.test').repeat(2) })).rejects.toThrow('a <host> has one <ssl> at most');
});

describe('bytes', () => {
  test.each([
    ['\xef\xbb\xbf<a>\xe9</a>', 'a.conf:1:1: this is not valid utf-8'],
    ['<?xml version="1.0" encoding="klingon"?><a>\xe9</a>', 'a.conf:1:1: the encoding "klingon" is unknown'],
  ])('%j cannot be decoded', (text, message) => {
    expect(() => decodeSource('a.conf', Buffer.from(text, 'latin1'))).toThrow(message);
  });

  test('in big-endian UTF-16 need no byte-order mark', () => {
    expect(decodeSource('a.conf', Buffer.from('<é/>', 'utf16le').swap16()).text).toBe('<é/>');
  });
});

describe('the account', () => {
  const read = (inside) => readConfiguration({ file: 'a.conf', xml: `<ocsigen><server>${inside}</server></ocsigen>` });

  function onlyCommands(scripts) {
    const files = Object.entries(scripts).map(([name, text]) => [name, { text: `#!/bin/sh\n${text}\n`, mode: 0o755 }]);
    vi.stubEnv('PATH', tempTree(Object.fromEntries(files)));
    onTestFinished(() => vi.unstubAllEnvs());
  }

  test('takes its group by name, and an unknown one is refused', async () => {
    onlyCommands({ id: 'echo 70', getent: '[ "$3" = web ] && echo web:x:71:' });
    expect(await findAccount(read('<user>www</user><group>web</group>'))).toEqual({ user: 'www', uid: 70, gid: 71 });
    await expect(findAccount(read('<group>wbe</group>'))).rejects.toThrow('there is no group "wbe"');
  });

  test('may be a number that has no name', async () => {
    onlyCommands({ id: 'exit 1' });
    expect(await findAccount(read('<user>70</user>'))).toEqual({ user: undefined, uid: 70, gid: 70 });
  });

  test('is not guessed where "id" is missing', async () => {
    onlyCommands({});
    await expect(findAccount(read('<user>70</user>'))).rejects.toThrow('need the "id" command');
  });

  test("must be the process's own, unless that is root", () => {
    vi.spyOn(process, 'geteuid').mockReturnValue(70);
    vi.spyOn(process, 'getegid').mockReturnValue(71);
    onTestFinished(() => vi.restoreAllMocks());
    const switching = (uid, gid) => () => checkCanSwitchTo({ uid, gid }, read('<user>u</user><group>g</group>'));
    expect(switching(70, 71)).not.toThrow();
    expect(switching(1, 71)).toThrow('only root can switch to the user "u"');
    expect(switching(70, 1)).toThrow('only root can switch to the group "g"');
  });
});
