import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { readConfiguration } from '../../dist/src/config/configuration.js';
import { refusal } from '../chain/steps.js';
import { tempTree } from '../support/files.js';
import { seeded } from '../support/seeded.js';
import { configuration } from '../support/site.js';

const plain = ({ name, attributes, text, children }) => ({ name, attributes, text, children: children.map(plain) });
const messages = ({ problems }) => problems.map(({ message }) => message);

function bodyOf(input) {
  const read = readConfiguration(input);
  expect(messages(read)).toEqual([]);
  return read.hosts[0].body.map(plain);
}
const parse = (host) => bodyOf({ file: 'a.conf', xml: configuration({ host }) });
const onDisk = (content) => ({ file: `${tempTree({ 'a.conf': content })}/a.conf` });

describe('the dialect', () => {
  test.each([
    ['nested comments', '<a/><!-- x <!-- <b/> --> <c/> --><d/>', 'a d'],
    ['comments that do not balance', '<a/><!-- x <!-- y --><d/>', 'a d'],
    ['dashes and quotes in a comment', `<!-- a -- b's " --- --><a/><!----><b/>`, 'a b'],
    ['a comment mark in an attribute', '<a x="<!--"/><b x="-->"/>', 'a b'],
    ['repeated and mixed tags', '<b/><a/><b></b ><a\n/>', 'b a b a'],
  ])('tags keep their order with %s', (_, xml, names) => {
    expect(parse(xml).map(({ name }) => name)).toEqual(names.split(' '));
  });

  test.each([
    ['a&b<c>d/>', 'a&b<c>d/>'],
    ['\\\\1 \\2 \\\\\\\\', '\\1 \\2 \\\\'],
    ['  spaced  ', 'spaced'],
    ['&amp;&lt;&gt;&quot;&apos;', `&<>"'`],
    ['&#233;&#xE9;&#x1F600;', 'éé😀'],
    ['&amp;lt; &nbsp; &#0;', '&lt; &nbsp; &#0;'],
    ['010', '010'],
    ['true', 'true'],
    ['', ''],
  ])('the attribute "%s" reads %s', (written, x) => {
    expect(parse(`<a x = "${written}"/>`)[0].attributes).toEqual({ x });
  });

  test.each([
    [' 010 ', '010'],
    ['a &amp; b & c', 'a & b & c'],
    ['a<!-- b -->c', 'ac'],
    ['<![CDATA[<&amp;>]]>', '<&amp;>'],
    ['a\\\\b', 'a\\\\b'],
  ])('the text "%s" reads %s', (written, text) => {
    expect(parse(`<a>${written}</a>`)[0].text).toBe(text);
  });

  test('markup in an attribute never disturbs its neighbours', () => {
    const unit = fc.constantFrom(...`< > / /> </a> <!-- --> <? ?> <![CDATA[ ]]> & ' = x= é 😀 $& [ {`.split(' '), ' ');
    const survives = (x, y) => {
      const read = parse(`<a x="${x}" y="${y}"><b x="${y}"/></a>`);
      expect(read).toMatchObject([
        { attributes: { x: x.trim(), y: y.trim() }, children: [{ attributes: { x: y.trim() } }] },
      ]);
    };
    fc.assert(fc.property(fc.string({ unit }), fc.string({ unit }), survives), seeded(500, 1998));
  });

  test('entities that a DOCTYPE declares are not expanded', () => {
    const xml = `<?xml version="1.0"?><!DOCTYPE ocsigen [<!ENTITY e "grown">]>${configuration({ host: '<a x="&e;">&e;</a>' })}`;
    expect(bodyOf({ file: 'a.conf', xml })).toMatchObject([{ attributes: { x: '&e;' }, text: '&e;' }]);
  });

  const text = configuration({ host: '<a x="é"/>' });
  test.each([
    ['UTF-8 with a BOM', Buffer.from(`\ufeff${text}`)],
    ['CRLF', Buffer.from(text.replaceAll('\n', '\r\n'))],
    ['UTF-16LE', Buffer.from(`\ufeff${text}`, 'utf16le')],
    ['UTF-16BE', Buffer.from(`\ufeff${text}`, 'utf16le').swap16()],
    ['UTF-16 without a BOM', Buffer.from(text, 'utf16le')],
    ['declared Latin-1', Buffer.from(`<?xml version="1.0" encoding="ISO-8859-1"?>${text}`, 'latin1')],
    ['evident Latin-1', Buffer.from(text, 'latin1')],
  ])('a file in %s is read', (_, bytes) => {
    expect(bodyOf(onDisk(bytes))).toMatchObject([{ attributes: { x: 'é' } }]);
  });
});

describe('limits', () => {
  test('64 levels are read and 65 refused', () => {
    const nested = (levels) => '<site path="">'.repeat(levels - 3) + '</site>'.repeat(levels - 3);
    expect(parse(nested(64))).toHaveLength(1);
    const read = readConfiguration({ file: 'a.conf', xml: configuration({ host: nested(65) }) });
    expect(messages(read)).toEqual(['more than 64 levels']);
  });

  test('a file over 16 MiB is refused', () => {
    const read = readConfiguration(onDisk(Buffer.alloc(16 * 1024 * 1024 + 1, ' ')));
    expect(messages(read)).toEqual([expect.stringContaining('larger than 16 MiB')]);
  });

  test.each([
    ['', /no configuration/],
    ['<server/>', /<server> cannot stand at the top/],
    ['<ocsigen/>', /no <server>/],
    ['<ocsigen><server/><server/></ocsigen>', /second <server>/],
    ['<ocsigen><server/></ocsigen>more', /stray text "more"/],
    ['<ocsigen>\0</ocsigen>', /not text/],
  ])('the file %j is refused', (content, message) => {
    expect(messages(readConfiguration(onDisk(content)))).toEqual([expect.stringMatching(message)]);
  });
});

describe('errors', () => {
  const loads = ['staticmod', 'redirectmod', 'extendconfiguration'];
  const places = (message) => Array.from(message.matchAll(/site\.conf:(\d+:\d+): /g), ([, place]) => place);

  test('one gives the place, the line with a mark, and the nearest name', async () => {
    const message = await refusal({ loads, host: '      <static dirr="www"/>' });
    expect(message.replace(/^.*\/site/, 'site').split('\n')).toEqual([
      'site.conf:6:15: unknown attribute "dirr" on <static>',
      '    6 |       <static dirr="www"/>',
      '      |               ^^^^',
      'Did you mean "dir"?',
    ]);
  });

  test.each([
    ['<statik/>', '6:2', /unknown tag <statik>.*Did you mean <static>/s],
    ['<!-- é\r\n<!-- --> -->\r\n  <statik/>', '8:4', /<statik>/],
    ['<userconf/>', '6:2', /Add <extension name="userconf"\/>/],
    ['<eliommodule/>', '6:2', /Eliom.*<revproxy/s],
    ['<redirect suburl="a"/>', '6:2', /needs the attribute "dest"/],
    ['<redirect dest="a>b"\n  suburl="("/>', '7:3', /bad "suburl"/],
    ['<listdirs value="maybe"/>', '6:11', /"true" or "false"/],
    ['<static dir="."><static/></static>', '6:18', /cannot stand inside <static>/],
    ['<site path="a">oops</site>', '6:16', /stray text "oops"/],
    ['<site/>', '6:2', /needs one "path"/],
    ['<site path="../a"/>', '6:7', /not a path below/],
    ['<site path="a">', '6:2', /<site> is never closed/],
    ['</site>', '6:3', /closes nothing/],
    ['<static dir=www/>', '6:13', /quotes/],
    ['<static dir="a" dir="b"/>', '6:17', /twice/],
    ['<!-- open', '6:1', /never ends/],
  ])('%j is refused at %s', async (host, place, pattern) => {
    const message = await refusal({ loads, host });
    expect(message).toMatch(pattern);
    expect(places(message)).toEqual([place]);
  });

  test('all of a file come at once, in the order of its lines', async () => {
    const hosts = [
      '<host hostfliter="a">',
      '<site pth="a"><statik/></site>',
      '<redirect suburl="(" dest="/" temporary="perhaps"/>',
      '</host><maxretries>x</maxretries><extension name="nope"/>',
    ].join('\n');
    const message = await refusal({ loads, server: '<prot>80</prot>', hosts });
    expect(places(message)).toEqual(['4:2', '5:7', '6:7', '6:16', '7:11', '7:31', '8:9', '8:45']);
    expect(message).not.toMatch(/^\s+at /m);
  });

  test('each faulty child of a tag is reported', async () => {
    const host = '<hidefile>\n<fiel file="a"/>\n<file file="b"/>\n<regexp regexp="("/>\n</hidefile>';
    expect(places(await refusal({ loads, host }))).toEqual(['7:2', '9:9']);
  });

  test('the excerpt of a very long line is short and still marks the fault', async () => {
    const message = await refusal({ loads, host: `${'<site path=""/>'.repeat(500)}<statik/>` });
    const [, line, marks] = message.split('\n');
    expect(line.length).toBeLessThan(200);
    expect(line.slice(marks.indexOf('^'), marks.length)).toBe('statik');
  });
});
