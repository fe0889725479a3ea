// Moving from Apache: the same requests to Apache with .htaccess files, and to ozoned with the rules that doctor prints.
// Then `ozoned doctor --all`. Needs apache2-bin.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import {
  check,
  freePort,
  MAIN,
  processTree,
  root,
  run,
  start,
  startServer,
  until,
  write,
} from '../../bench/harness.js';
import { answersOf, blockAfter, filesOf, SITES } from '../../test/support/apache-sites.js';
import { SERVER, serve } from '../support/shared-host.js';

const MODULES =
  'mpm_event access_compat alias auth_basic authn_core authn_file authz_core authz_host authz_user autoindex dir headers mime rewrite userdir';

async function doctor(...args) {
  const running = start([process.execPath, MAIN, 'doctor', '--server-user', SERVER, ...args]);
  return { code: await running.closed, output: running.output };
}

function writeHome(home, files) {
  write(Object.fromEntries(Object.entries(files).map(([name, text]) => [`${home}/${name}`, text])));
}

const port = await freePort();
write({
  'apache/types': '',
  'apache/conf': `${MODULES.replace(/\w+ ?/g, (name) => `LoadModule ${name.trim()}_module /usr/lib/apache2/modules/mod_${name.trim()}.so\n`)}
ServerName localhost\nListen 127.0.0.1:${port}\nUser ${SERVER}\nGroup ${SERVER}\nPidFile pid\nErrorLog log\nTypesConfig types
DocumentRoot ${root}/apache\nUserDir ${root}/moving/*/public_html
<Directory ${root}/moving/*/public_html>\nAllowOverride All\nRequire all granted\n</Directory>\n`,
});
const apache = await startServer(['apache2', '-d', `${root}/apache`, '-f', 'conf', '-DFOREGROUND'], port);
fs.mkdirSync(`${root}/moving`);
const { server } = await serve(`<host><userdirs homes="${root}/moving"/></host>`);

for (const [name, site] of Object.entries(SITES)) {
  await check(`Apache and the pasted rules answer alike: ${name}`, async () => {
    const home = `${root}/moving/${name}`;
    const files = filesOf(site, name, home);
    writeHome(`moving/${name}`, files);
    assert.deepEqual(await answersOf(apache.url, name, site.answers), site.answers);
    const { output } = await doctor('--home', home);
    fs.writeFileSync(`${home}/.ocsigen`, blockAfter('Paste these rules', output));
    await run('sh', ['-ec', blockAfter('Run this', output)]);
    for (const file of Object.keys(files)) if (file.endsWith('.htaccess')) fs.rmSync(`${home}/${file}`);
    assert.deepEqual(await answersOf(server.url, name, site.answers), site.answers);
  });
}
await Promise.all([apache.stop(), server.stop()]);

await check('doctor --all lists the sites that need attention, and reads each as its owner', async () => {
  const index = { 'public_html/index.html': '' };
  writeHome('all/fine', index);
  writeHome('all/idle', { notes: '' });
  writeHome('all/closed', { ...index, 'public_html/\x1b[2J/.htaccess': 'Require group staff' });
  writeHome('all/linked', { ...index, '.ocsigen': '<secret/>' });
  await run('chown', ['-R', 'games:', ...fs.readdirSync(`${root}/all`).map((name) => `all/${name}`)]);
  // Only root, or root's group, could read this and quote it.
  fs.chownSync(`${root}/all/linked/.ocsigen`, 0, 0);
  fs.chmodSync(`${root}/all/linked/.ocsigen`, 0o640);
  const { code, output } = await doctor('--all', '--homes', `${root}/all`);
  assert.equal(code, 1, output);
  assert.match(
    output,
    /^closed: .*\n {2}1 \.htaccess file to translate, with \d lines? to look at\n.*\?\[2J.* restricts access/m,
  );
  assert.match(output, /^linked: .*\n {2}the server cannot read .*\.ocsigen/m);
  assert.match(output, /Accounts: 4\. With a site: 3\. In need of attention: 2\./);
  assert.ok(!output.includes('secret') && !output.includes('\x1b'), output);
  assert.equal((await doctor('--all', '--homes', `${root}/all`, '--except', 'closed,linked')).code, 0);
});

await check('doctor --all gives up on a site whose process hangs', async () => {
  writeHome('slow/one', { 'public_html/index.html': '' });
  await run('chown', ['-R', 'games:', 'slow/one']);
  const running = start([process.execPath, MAIN, 'doctor', '--all', '--homes', `${root}/slow`, '--timeout', '2']);
  const { pid } = running.child;
  await until("the site's process", () => {
    const child = processTree(pid).find((one) => one.pid !== pid && commandOf(one.pid).includes('doctor-site'));
    return child && process.kill(child.pid, 'SIGSTOP');
  });
  assert.equal(await running.closed, 1);
  assert.match(running.output, /not checked: it took more than 2 s/);
});

function commandOf(pid) {
  try {
    return fs.readFileSync(`/proc/${pid}/cmdline`, 'utf8');
  } catch {
    return '';
  }
}
