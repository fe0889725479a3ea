import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { answersOf, blockAfter, filesOf, SITES } from '../support/apache-sites.js';
import { spawned } from '../support/command.js';
import { tempTree, writeFiles } from '../support/files.js';
import { inProcess } from '../support/in-process.js';
import { site } from '../support/site.js';

/** Does what `ozoned doctor` says to a site with these `.htaccess` files, and serves the result. */
async function migrate(folders, more = {}) {
  const homes = tempTree();
  const home = `${homes}/ann`;
  const files = { ...filesOf(folders, 'ann', home), ...more };
  writeFiles(home, files);
  const doctor = () => inProcess(['doctor', '--server-user', String(process.getuid())], home, { HOME: home });
  const { output } = await doctor();
  const rules = blockAfter('Paste these rules', output);
  fs.writeFileSync(`${home}/.ocsigen`, rules);
  execFileSync('sh', ['-ec', blockAfter('Run this', output)]);
  for (const name of Object.keys(files)) if (name.endsWith('.htaccess')) fs.rmSync(`${home}/${name}`);
  expect((await doctor()).output, output).toContain('No problems found.');
  const { listen } = await site({
    loads: ['userconf'],
    host: `<userdirs homes="${homes}" php="unix:${homes}/\\1.sock"/>`,
  });
  const origin = `http://127.0.0.1:${await listen()}`;
  return {
    output,
    rules,
    remarks: blockAfter('These lines are not', output).replaceAll(`${home}/public_html/`, ''),
    answers: async (expected) => expect(await answersOf(origin, 'ann', expected), output).toEqual(expected),
  };
}

test.each(Object.keys(SITES))('the pasted rules answer as Apache does: %s', async (name) => {
  const { answers, remarks } = await migrate(SITES[name]);
  await answers(SITES[name].answers);
  expect(remarks).toEqual(
    name === 'windows' ? expect.stringMatching(/^ +club\/.htaccess:2: Allow from all\n.*skips it too.*\n$/) : '',
  );
});

const LOGIN = 'AuthType Basic\nAuthName x\nAuthUserFile HOME/.htpasswd\n';

test.each([
  [`${LOGIN}Require group staff`, 4],
  ['AuthType shibboleth\nRequire valid-user', 2],
  [`${LOGIN}AuthBasicProvider ldap\nRequire valid-user`, 5],
  ['AuthType Basic\nAuthUserFile .htpasswd\nRequire valid-user', 3],
  ['Require all granted\nRequire host example.org', 2],
  ['Order allow,deny\nAllow from all\nDeny from env=robot', 3],
  ['Require not ip 10.0.0.1', 1],
  ['Deny from 10.0.0.0/99', 1],
  ['Requre all denied', 1],
  ['<If "%{HTTP_HOST} == \'a\'">\nRequire all denied\n</If>', 2],
  ['<IfModule mod_shib.c>\nShibRequestSetting requireSession 1\n</IfModule>', 2],
  ['<Files a.bak>\nRequire all denied', 1],
  ['<FilesMatch "^(?!index)">\nRequire all denied\n</FilesMatch>', 2],
  ['RewriteEngine On\nRewriteCond %{THE_REQUEST} x\nRewriteRule ^ - [F]', 3],
  ['RewriteEngine On\nRewriteCond %{REMOTE_HOST} !x\nRewriteRule ^ /login [R,L]', 3],
  ['Require all\0denied', 1],
])('an access line without a translation is named, and its folder stays closed: %j', async (text, line) => {
  const { answers, remarks } = await migrate({ 'club/': text, 'club/open/': 'Require all granted' });
  expect(remarks).toMatch(new RegExp(`club/.htaccess:${line}: .*\\n.*keep this folder closed`));
  await answers({ '/club/a.txt ann': '403', '/club/open/a.txt': '403', '/a.txt': '200' });
});

test('other lines without a translation are named, and close nothing', async () => {
  const lines = [
    'php_value memory_limit 1G',
    'ExpiresActive On',
    'Header set Strict-Transport-Security max-age=1',
    'ErrorDocument 404 "Gone"',
    'Options +Includes',
    'Redirect /elsewhere /x',
    'SetEnv A \x1b[2J',
  ];
  const { answers, remarks, output } = await migrate({ '': lines.join('\n') });
  expect(remarks.match(/(?<=htaccess:)\d+/g)).toEqual(['1', '2', '3', '4', '5', '6', '7']);
  expect(output).not.toContain('\x1b');
  await answers({ '/a.txt': '200' });
});

test.each([
  ['a byte-order mark', Buffer.from('\ufeffRequire ip 10.0.0.1\r\n')],
  ['UTF-16', Buffer.from('\ufeffRequire ip 10.0.0.1\r\n', 'utf16le')],
  ['Latin-1 and carriage returns', Buffer.from('# été\rRequire ip 10.0.0.1\r', 'latin1')],
])('a file with %s is read', async (_, bytes) => {
  const { rules } = await migrate({}, { 'public_html/.htaccess': bytes });
  expect(rules.trim()).toBe('<if><not><ip value="10.0.0.1"/></not><then><forbidden/></then></if>');
});

test('a line that is not UTF-8 is named, and changes no other', async () => {
  const deny = '<Files é.txt>\nRequire all denied\n</Files>\n';
  const { answers, remarks } = await migrate(
    {},
    {
      'public_html/.htaccess': Buffer.concat([Buffer.from(deny), Buffer.from('# é', 'latin1')]),
      'public_html/club/.htaccess': Buffer.from(deny, 'latin1'),
      'public_html/blog/.htaccess': Buffer.from('AuthType Basic\nAuthName é', 'latin1'),
    },
  );
  expect(remarks.match(/\S+:\d/g)).toEqual(['blog/.htaccess:2', 'club/.htaccess:2']);
  await answers({ '/%C3%A9.txt': '403', '/a.txt': '200', '/club/a.txt': '403', '/blog/a.html': '200' });
});

test("what follows a script's name gets nobody past its password", async () => {
  const { answers } = await migrate(
    {
      '': `${LOGIN}<Files login.php>\nRequire valid-user\n</Files>`,
      'club/': 'Require valid-user\n<Files ajax.php>\nRequire all granted\n</Files>',
    },
    { 'public_html/login.php': '', 'public_html/club/admin.php': '' },
  );
  await answers({ '/login.php': '401', '/login.php/x': '401', '/club/admin.php/ajax.php': '401' });
});

test('a section that only names a realm lifts no refusal', async () => {
  const { answers } = await migrate({
    '': '<Files a.bak>\nRequire all denied\n</Files>\n<Files a.*>\nAuthName x\n</Files>',
    'club/': 'Require ip 10.0.0.1',
  });
  await answers({ '/a.bak': '403', '/club/a.txt': '403', '/a.txt': '200' });
});

test('a block list may be longer than a file has room for elements', async () => {
  const list = Array.from({ length: 3000 }, (_, index) => `Deny from 10.${index >> 8}.${index & 255}`).join('\n');
  const { answers } = await migrate({ '': list, 'club/': `${list}\nDeny from 127.0.0.1` });
  await answers({ '/a.txt': '200', '/club/a.txt': '403' });
});

test('files that Apache ran are not sent as source', async () => {
  const { answers } = await migrate({ 'blog/': 'AddType application/x-httpd-php .html' });
  await answers({ '/blog/a.html': '403', '/start.html': '200' });
});

test.each([
  [['--homes', '.'], '--homes needs --all'],
  [['--all', '/~ann/'], '--all takes neither a URL nor --home'],
])('doctor %j is refused', async (flags, message) => {
  expect(await spawned(['doctor', ...flags], tempTree())).toMatchObject({
    code: 1,
    output: expect.stringContaining(message),
  });
});
