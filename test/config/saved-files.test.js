import { createPrivateKey, X509Certificate } from 'node:crypto';
import { decodePem, decodeText } from 'ozoned/toolkit';
import { describe, expect, test } from 'vitest';
import { readConfiguration } from '../../dist/src/config/configuration.js';
import { decodeSource } from '../../dist/src/config/decode.js';
import { parseUserFile } from '../../dist/src/users/compile-user-file.js';
import { handshake, secureSite } from '../http/secure.js';
import { authority, certificate, ssl } from '../support/certificates.js';
import { tempTree } from '../support/files.js';
import { configuration, site } from '../support/site.js';

const latin1 = (text) => Buffer.from(text, 'latin1');
const utf16 = (text) => Buffer.from(text, 'utf16le');

const SAVED = Object.entries({
  'as UTF-16 by Windows': (text) => utf16(`\ufeff${text.replaceAll('\n', '\r\n')}`),
  'as big-endian UTF-16': (text) => utf16(`\ufeff${text}`).swap16(),
  'as UTF-16 without a byte-order mark': utf16,
  'with a byte-order mark': (text) => `\ufeff${text}`,
  'with carriage returns': (text) => text.replaceAll('\n', '\r'),
  'indented and double-spaced': (text) => text.replace(/^.+/gm, ' \t\u00a0$& \n'),
});

const root = await authority('root');
const middle = await certificate('middle', { ca: root, extensions: [{ name: 'basicConstraints', cA: true }] });
const leaf = await certificate('a.test', { ca: middle });

describe.each(SAVED)('a file saved %s works', (_, save) => {
  test('for passwords', async () => {
    const { get } = await site({
      loads: ['authbasic'],
      host: '<authbasic realm="r"><htpasswd file="@ROOT@/passwords"/></authbasic>',
      files: { passwords: save('a:{SHA}6dcfXufJLW3J6S/9rRe4vUlBj5g=\nzoé:{SHA}6dcfXufJLW3J6S/9rRe4vUlBj5g=\n') },
    });
    const status = async (login) =>
      (await get('/', { headers: { authorization: `Basic ${Buffer.from(login).toString('base64')}` } })).status;
    expect([await status('a:b'), await status('zoé:b'), await status('a:c')]).toEqual([404, 404, 401]);
  });

  test('for <mimefile>', async () => {
    const { get } = await site({
      loads: ['staticmod'],
      server: '<mimefile>@ROOT@/types</mimefile>',
      host: '<static dir="@ROOT@"/>',
      files: { types: save('# types\na/one one\na/two two\n'), 'x.two': '' },
    });
    expect((await get('/x.two')).headers['content-type']).toBe('a/two');
  });

  test('for a certificate and its key', async () => {
    const files = { 'main.test.crt': save(`${leaf.cert}\n${middle.cert}`), 'main.test.key': save(leaf.key) };
    const { secure } = await secureSite({ files });
    expect((await handshake(secure, { ca: root.cert, servername: 'a.test' })).authorized).toBe(true);
  });
});

describe('text in Windows-1252', () => {
  test.each(['', '<?xml version="1.0" encoding="ISO-8859-1"?>', '<?xml version="1.0" encoding="cp1252"?>'])(
    'has its own characters in a configuration that starts with %j',
    (start) => {
      expect(decodeSource('a.conf', latin1(`${start}\x80 \x93\x9c\x94 \x9f\xe9`)).text).toBe(`${start}€ “œ” Ÿé`);
    },
  );

  test('leaves the lines in UTF-8 as they are', () => {
    expect(decodeText(Buffer.concat([Buffer.from('\ufeffzoé\r\n'), latin1('ren\xe9 \x80\n')]))).toBe('zoé\nrené €\n');
  });
});

test.each([
  [Buffer.concat([Buffer.from('# staff\n'), utf16('a:{SHA}6dcfXufJLW3J6S/9rRe4vUlBj5g=')]), 'mixes UTF-16'],
  ['# staff\na: {SHA}6dcfXufJLW3J6S/9rRe4vUlBj5g=', 'must be LOGIN:HASH'],
  ['# staff\na:b', 'the hash must be bcrypt'],
])('a line of a password file that cannot be used is skipped, with its cause: %#', async (passwords, cause) => {
  const host = '<authbasic realm="r"><htpasswd file="@ROOT@/passwords"/></authbasic>';
  const { get, logs } = await site({ loads: ['authbasic'], host, files: { passwords } });
  expect((await get('/', { headers: { authorization: 'Basic YTpi' } })).status).toBe(401);
  expect(logs[0].msg).toMatch(new RegExp(`passwords:2: .*${cause}`));
});

describe('curly quotes are named as the cause, at the first one', () => {
  test.each([
    ['<site path=“a”/>', '1:12: the value of "path" has a curly quote (“)'],
    ['<site path=‘a’/>', '1:12: the value of "path" has a curly quote (‘)'],
    ['<site path=„a“/>', '1:12: the value of "path" has a curly quote („)'],
    ['<site path="a”/>', '1:14: the value of "path" has a curly quote (”)'],
    ['<site path="a”>\n<static dir="b"/></site>', '1:14: the value of "path" has a curly quote (”)'],
    ['<site path="a”>\n<static dir=“b"/></site>', '1:14: the value of "path" has a curly quote (”)'],
    ['<plain login="a” password="b"/>', '1:16: the value of "login" has a curly quote (”)'],
    [latin1('<site path=\x93a\x94/>'), '1:12: the value of "path" has a curly quote (“)'],
  ])('%s', (text, message) => {
    expect(() => parseUserFile('f', Buffer.from(text))).toThrow(`f:${message}`);
  });

  test('but are text inside straight ones', () => {
    const [{ attributes }] = parseUserFile('f', Buffer.from('<a realm="“Staff”" b="l’été"/>'));
    expect(attributes).toEqual({ realm: '“Staff”', b: 'l’été' });
    expect(() => parseUserFile('f', Buffer.from('<a realm="“Staff”">'))).toThrow('<a> is never closed');
  });
});

describe('PEM files', () => {
  const subjects = (pem) =>
    pem.match(/-----BEGIN[^-]+-----[^-]+-----END[^-]+-----/g).map((one) => new X509Certificate(one).subject);

  function read(files, more) {
    const folder = tempTree({ 'a.crt': leaf.cert, 'a.key': leaf.key, ...files });
    const xml = configuration({ server: ssl('a', 'a', more) }).replaceAll('@ROOT@', folder);
    return { folder, ...readConfiguration({ file: 'a.conf', xml }) };
  }

  test.each([[[root, middle, leaf]], [[middle, root, leaf]], [[root, leaf, middle]]])(
    'may list the certificates in any order: %#',
    (order) => {
      const { settings } = read({ 'a.crt': order.map(({ cert }) => cert).join('') });
      expect(subjects(settings.tls.certificate.cert)).toEqual(['CN=a.test', 'CN=middle', 'CN=root']);
    },
  );

  test('may be on one line, and a block that is commented out is not read', () => {
    const text = `${root.cert.replace(/^/gm, '# ')}\nold ${middle.cert}\n${leaf.cert.replace(/\s+/g, ' ')}`;
    expect(subjects(decodePem(Buffer.from(text)))).toEqual(['CN=a.test']);
  });

  test('of <clientca> are decoded too', () => {
    const { settings } = read({ ca: utf16(`${root.cert}\n  ${middle.cert}`) }, '<clientca>@ROOT@/ca</clientca>');
    expect(subjects(settings.tls.clientCa)).toEqual(['CN=root', 'CN=middle']);
  });

  test.each([
    ['a.crt', '', 'it is empty'],
    ['a.crt', new X509Certificate(leaf.cert).raw, 'it is binary, such as DER'],
    ['a.crt', leaf.cert.slice(0, 200), 'the CERTIFICATE block on line 1 has no "-----END CERTIFICATE-----" line'],
    ['a.crt', leaf.cert.replaceAll('-----', '—–'), 'typographic dashes'],
    ['a.crt', leaf.cert.replace('\n', '\n> '), 'holds ">", which is not base64'],
    ['a.crt', leaf.key, 'is not a PEM certificate: it holds only "PRIVATE KEY"'],
    ['a.key', leaf.cert, 'is not a PEM private key: it holds only "CERTIFICATE"'],
    ['a.crt', `${root.cert}\n${middle.cert}`, 'does not match the certificate'],
  ])('that cannot be used get the cause: %s, case %#', (name, content, cause) => {
    expect(read({ [name]: content }).problems).toMatchObject([{ message: expect.stringContaining(cause) }]);
  });

  describe.each(['pkcs8', 'sec1'])('with an encrypted %s key', (type) => {
    const PHRASE = '<passphrasefile>@ROOT@/phrase</passphrasefile>';
    const encrypted = (passphrase = 'sé same') =>
      createPrivateKey(leaf.key).export({ type, format: 'pem', cipher: 'aes-256-cbc', passphrase });

    test.each([
      ['sé same', 'sé same'],
      ['sé same\nmore', 'sé same'],
      [utf16('\ufeffsé same \r\n'), 'sé same'],
      [' padded \n', ' padded '],
      [latin1('s\xe9\r\n'), latin1('s\xe9\r')],
    ])('<passphrasefile> decrypts it: %#', (phrase, passphrase) => {
      const { settings, problems } = read({ 'a.key': encrypted(passphrase).replace(/^/gm, '  '), phrase }, PHRASE);
      expect(problems).toEqual([]);
      expect(createPrivateKey(settings.tls.certificate.key).equals(createPrivateKey(leaf.key))).toBe(true);
    });

    test.each([
      [{}, '', /a\.key is encrypted, and needs a passphrase/],
      [{}, PHRASE, /cannot read .*phrase/],
      [{ phrase: 'guess' }, PHRASE, /the passphrase in \S+ does not decrypt the key/],
      [{ phrase: '\nsé same' }, PHRASE, /the first line of \S+ is empty/],
    ])('%j is refused with the cause, and without the passphrase', (files, more, message) => {
      const { problems } = read({ 'a.key': encrypted(), ...files }, more);
      expect(problems).toMatchObject([{ message: expect.stringMatching(message) }]);
      expect(JSON.stringify(problems)).not.toMatch(/guess|same/);
    });

    test('the host has its certificate, and the passphrase is watched but never served', async () => {
      const files = { 'a.crt': leaf.cert, 'a.key': encrypted(), phrase: 'sé same', other: '' };
      const hosts = `<host hostfilter="a.test">${ssl('a', 'a', PHRASE)}</host><host><static dir="@ROOT@"/></host>`;
      const { secure, get } = await secureSite({ loads: ['staticmod'], files, hosts });
      expect((await handshake(secure, { servername: 'a.test' })).getPeerCertificate().subject.CN).toBe('a.test');
      expect([(await get('/phrase')).status, (await get('/other')).status]).toEqual([404, 200]);
      const { folder, files: watched } = read(files, PHRASE);
      expect(watched).toContain(`${folder}/phrase`);
    });
  });

  test('a <passphrasefile> for a plain key draws a warning, and is never served either', () => {
    const { warnings, secrets, folder } = read({ phrase: 'a' }, '<passphrasefile>@ROOT@/phrase</passphrasefile>');
    expect(warnings).toMatchObject([{ message: expect.stringContaining('is not encrypted') }]);
    expect(secrets).toContain(`${folder}/phrase`);
  });
});

test('an empty <maxrequestbodysize> is no limit, with a warning', async () => {
  const { get, logs } = await site({ server: '<maxrequestbodysize/>' });
  expect((await get('/', { method: 'POST', body: Buffer.alloc(9 * 2 ** 20) })).status).toBe(404);
  expect(logs).toMatchObject([{ msg: expect.stringMatching(/site\.conf:4:.*means no limit/) }]);
});

test('a <dhfile> without parameters is ignored, with a warning', () => {
  const folder = tempTree({ dh: 'junk' });
  const xml = configuration({ server: `<ssl><dhfile>${folder}/dh</dhfile></ssl>` });
  const { problems, warnings } = readConfiguration({ file: 'a.conf', xml });
  expect([problems, warnings]).toMatchObject([
    [],
    [{ message: expect.stringContaining('is ignored: no line starts') }],
  ]);
});
