import fs from 'node:fs';
import fc from 'fast-check';
import { ConfigError, createServer } from 'ozoned';
import { expect, test } from 'vitest';
import { parseUserFile } from '../../dist/src/users/compile-user-file.js';
import { tempTree } from '../support/files.js';
import { damaged, INTERNAL, seeded, soup } from '../support/seeded.js';

const MARKUP = [
  ...'< > </ /> <a <b> </b> <a/> x= y="1" " \' = <!-- --> -- <![CDATA[ ]]> <? ?> <!DOCTYPE [ ] <!ENTITY'.split(' '),
  ...'& &amp; &#0; &#xd800; &#99999999; \\ \\1 $u( ( ) * : . - 0 é <toString/> <#text/> valueOf="" <site> </site>'.split(
    ' ',
  ),
  ...[' ', '\n', '\r\n', '\t', '\0', '\ufeff', '\u2028', '\u00a0'],
];

const VALID = `<?xml version="1.0" encoding="utf-8"?><ocsigen><server>
<port protocol="HTTP">127.0.0.1:8080</port><port>[::1]:8081</port><timeout>30</timeout><charset>utf-8</charset>
<maxrequestbodysize>8MiB</maxrequestbodysize><workers>2</workers><accesslog format="off"/><!-- a <!-- b --> -->
<extension name="staticmod"/><extension findlib-package="ocsigenserver.ext.redirectmod"/><require name="rewritemod"/>
<extension name="accesscontrol"/><extension name="extendconfiguration"/><extension name="outputfilter"/>
<extension name="deflatemod"><compress level="6"/></extension><extension name="userconf"/>
<host hostfilter="*.a.test b.test:8080" defaulthttpport="80"><site path="x/y" charset="latin1">
<if><and><ip value="10.0.0.0/8"/><not><header name="a" regexp="[[:alpha:]]+"/></not></and><then><forbidden/></then></if>
<hidefile><extension ext="bak"/></hidefile><redirect suburl="a/(.*)" dest="/b/\\1?x=1&amp;y"/>
<rewrite regexp="(?i)c(.*)" url="d\\1" continue="true"/><static regexp="(.*)" dest="/srv/\\1" cache="60"/></site>
<userconf regexp="~([^/]*)/(.*)" conf="$u(\\1)/.ocsigen" prefix="~\\1" url="\\2" localpath="$u(\\1)/public_html"/>
<outputfilter header="x" dest="y"/><deflate compress="only"><type>text/*</type></deflate></host></server></ocsigen>`;

/** Notes whether `read` gives a result or a clear error, and fails on anything else. */
async function judge(read, outcomes) {
  try {
    await read();
    outcomes.add('result');
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    expect(error.message).toMatch(/f\.conf:\d+:\d+: \S/);
    for (const { message } of error.problems) expect(message).not.toMatch(INTERNAL);
    outcomes.add('error');
  }
}

const load = async (input) => (await createServer({ ...input, log() {} })).close();

async function fuzz(inputs, read, runs) {
  const outcomes = new Set();
  await fc.assert(
    fc.asyncProperty(inputs, (input) => judge(() => read(input), outcomes)),
    seeded(runs),
  );
  expect([...outcomes].sort()).toEqual(['error', 'result']);
}

test('any jumble of markup gives elements or an error with its place', () =>
  fuzz(soup(MARKUP), (text) => parseUserFile('f.conf', Buffer.from(text)), 5000));

test('a damaged configuration loads or gives errors with their places', () =>
  fuzz(damaged(VALID, soup(MARKUP, 2)), (xml) => load({ file: 'f.conf', xml }), 600));

test('so does one with any value in any attribute or setting', () => {
  const values = [...VALID.matchAll(/(?<==")[^"]*(?=")|(?<=>)[^<>\n]+(?=<\/)/g)];
  const odd = soup([...'-1 0 1e9 99999999999 .5 k true * : / \\ \\9 $u( ) ( [ { % .. é ::'.split(' '), ' '], 4);
  const changed = fc
    .tuple(fc.noBias(fc.constantFrom(...values)), odd)
    .map(([{ index, 0: old }, value]) => VALID.slice(0, index) + value + VALID.slice(index + old.length));
  return fuzz(changed, (xml) => load({ file: 'f.conf', xml }), 600);
});

test('so does one whose bytes are damaged, in any encoding', () => {
  const file = `${tempTree()}/f.conf`;
  const bytes = fc
    .tuple(fc.constantFrom('utf8', 'utf16le'), fc.nat(3), fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 2 }))
    .map(([encoding, cut, edits]) => {
      const whole = Buffer.from(`\ufeff${VALID}\n\n`, encoding);
      for (const [at, byte] of edits) whole[at % whole.length] = byte;
      return whole.subarray(0, whole.length - cut);
    });
  const read = (content) => {
    fs.writeFileSync(file, content);
    return load({ file });
  };
  return fuzz(bytes, read, 200);
});
