// Follows docs/your-site.md as a user whose umask lets nobody else read anything.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { check, PROJECT, run } from '../../bench/harness.js';
import { doctor, home, MEMBER, readableMain, serve, shell, userdirs } from '../support/shared-host.js';

const page = fs.readFileSync(`${PROJECT}docs/your-site.md`, 'utf8').replaceAll('~sample', '~games');
const section = (title) => page.split(/^## /m).find((text) => text.startsWith(title));
const block = (title, kind) => new RegExp(`\`\`\`${kind}\n(.*?)\`\`\``, 's').exec(section(title))[1];
const inline = (title, start) => new RegExp(`\`(${start}[^\`]*)\``).exec(section(title))[1];

fs.rmSync(home('games'), { recursive: true, force: true });
fs.mkdirSync(home('games'), { recursive: true });
await run('chown', ['games:', home('games')]);
fs.chmodSync(home('games'), 0o700);
const login = '<login><authbasic realm="Campus"><plain login="ann" password="example"/></authbasic></login>';
const { get } = await serve(`<host>${await userdirs('', login)}</host>`);
const command = `ozoned() { ${process.execPath} ${await readableMain()} "$@" || true; }`;
const type = (text) => shell('games', `umask 077; ${command}\n${text}`);
const writeRules = (text) => type(`cat > ~/.ocsigen <<'END'\n${text}\nEND\n${inline('Rules', 'chmod')}`);
const status = async (path, headers) => (await get(`/~games/${path}`, { headers })).status;

/** Runs the commands that doctor offers. */
async function obeyDoctor(...args) {
  const { output } = await doctor(...args);
  await type(output.match(/^ {4}chmod .*/gm).join('\n'));
}

await check("the users' page: publishing", async () => {
  await type(
    'mkdir -p public_html/photos; cd public_html; for f in index.html index.html.bak lost.html photos/sunrise.jpg; do echo $f > $f; done',
  );
  assert.equal(await status(''), 404);
  await type(block('Publishing', 'sh'));
  await obeyDoctor();
  assert.deepEqual([await status(''), await status('lost.html')], [200, 403]);
  await type(
    `cd public_html; chmod o+x photos; for FILE in lost.html index.html.bak photos/sunrise.jpg; do ${inline('Publishing', 'chmod o\\+r').replace('FILE', '$FILE')}; done`,
  );
  assert.equal(await status('photos/sunrise.jpg'), 200);
  await type(
    `mkdir -p .blog/www; echo blog > .blog/www/index.html; chmod -R o+rX .blog; ${inline('Publishing', 'ln')}`,
  );
  assert.equal((await get('/~games/blog/')).body, 'blog\n');
});

await check("the users' page: rules", async () => {
  await writeRules(block('Rules', 'xml user'));
  await obeyDoctor();
  assert.deepEqual([await status('pictures'), await status('photos/')], [301, 200]);
  assert.deepEqual(await get('/~games/index.html.bak'), { status: 404, body: 'lost.html\n' });
});

await check("the users' page: a password, and the organisation's login", async () => {
  await type(`${inline('Passwords', 'htpasswd').replace('-B', '-b -B').replace('USER', 'member example')} 2>&1`);
  await writeRules(block('Passwords', 'xml user'));
  await obeyDoctor();
  assert.deepEqual([await status('photos/sunrise.jpg'), await status('photos/sunrise.jpg', MEMBER)], [401, 200]);
  await writeRules(block("Your organisation's login", 'xml user'));
  const ann = { authorization: `Basic ${btoa('ann:example')}` };
  assert.deepEqual([await status('photos/sunrise.jpg', MEMBER), await status('photos/sunrise.jpg', ann)], [401, 200]);
});

await check("the users' page: from .htaccess, and a mistake", async () => {
  await type(
    'rm .ocsigen; echo "Require all denied" > public_html/photos/.htaccess; chmod o+r public_html/photos/.htaccess',
  );
  const [rules] = /<site path="photos">.*<\/site>/s.exec((await doctor()).output);
  await writeRules(rules);
  await type('rm public_html/photos/.htaccess');
  assert.deepEqual([await status('photos/sunrise.jpg'), await status('')], [403, 200]);
  await writeRules(block('When your site does not work', 'xml user faulty'));
  assert.equal(await status(''), 500);
  assert.match((await doctor()).output, /comes too late/);
});
