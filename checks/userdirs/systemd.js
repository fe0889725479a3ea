// Scripts for every account, from etc/ozoned-scripts/ and etc/ozoned.service, under a real systemd in a container.
import assert from 'node:assert/strict';
import { check, until } from '../../bench/harness.js';
import { CGI, PHP, SERVER } from '../support/shared-host.js';
import { bootSystemd, containerSupport } from '../support/systemd.js';

const CONFIGURATION = String.raw`<ocsigen><server>
  <port>127.0.0.1:80</port><user>${SERVER}</user><logdir>/var/log/ozoned</logdir><extension name="userconf"/>
  <host>
    <userdirs minuid="900" cgiextensions="cgi sh"
      php="unix:/run/ozoned-scripts/php/\1.sock" cgi="unix:/run/ozoned-scripts/cgi/\1.sock"/>
  </host>
</server></ocsigen>`;

const INSTALL = `sh /opt/ozoned/etc/ozoned-scripts/install.sh ${SERVER}`;

const save = (path, text) => `mkdir -p "$(dirname ${path})"; cat > ${path} <<'END'\n${text}\nEND\n`;

async function checkAll(sh) {
  const idle = '[Service]\nEnvironment=IDLE_TIME=1s';
  await sh(`${save('/etc/ozoned/ozoned.conf', CONFIGURATION)}
    ${save('/etc/systemd/system/ozoned-user-.service.d/idle.conf', idle)}
    ${save('/etc/skel/public_html/id.php', PHP)} ${save('/etc/skel/public_html/id.sh', CGI)}
    chmod 600 /etc/skel/public_html/id.php; chmod 700 /etc/skel/public_html/id.sh
    cp /opt/ozoned/etc/ozoned.service /etc/systemd/system/
    ${INSTALL}
    systemctl start ozoned || { journalctl -n 30 >&2; false; }`);

  const add = (name, uid) => sh(`useradd --badname -N -m -K HOME_MODE=0711 -u ${uid} '${name}'`);
  const curl = (name, script, options = '') =>
    sh(`curl -sS -m 20 ${options} 'http://127.0.0.1/~${encodeURIComponent(name)}/${script}'`);
  const processes = () => sh('ps -eo uid=,comm= | grep -E "^ *41[0-9]{3} " || true');
  const idleness = () => until('the last process to end', async () => (await processes()) === '', 10);

  async function expectUid(name, uid) {
    for (const body of await Promise.all(['id.php', 'id.sh'].map((one) => curl(name, `${one}?a=1`, '-d hello')))) {
      if (body.startsWith('{')) assert.deepEqual(JSON.parse(body), { uid, user: '', query: 'a=1', body: 'hello' });
      else assert.fail(body + (await sh('journalctl -n 30; tail /var/log/ozoned/err*')));
    }
  }

  await check('a new account runs PHP and CGI at its first request, from files of mode 600 and 700', async () => {
    await add('ann', 41001);
    assert.equal(await sh('systemctl list-units --all --no-legend "ozoned-user-*"'), '');
    await expectUid('ann', 41001);
    assert.match(await processes(), /php-fpm/);
  });

  await check('nothing runs for an idle account, and the next request is answered', async () => {
    await idleness();
    await expectUid('ann', 41001);
  });

  await check('a large body reaches a script, and one that ignores it is still heard', async () => {
    await sh(`cd /home/ann/public_html; echo heard > deaf.php; chown ann deaf.php; printf %0900000d 0 > /tmp/body`);
    const send = (script) => curl('ann', script, '--data-binary @/tmp/body');
    assert.equal(await send('deaf.php'), 'heard\n');
    for (const script of ['id.php', 'id.sh']) assert.equal(JSON.parse(await send(script)).body.length, 900_000);
  });

  await check('accounts with odd names run scripts', async () => {
    for (const [index, name] of ['Jo.Ann-Lee@example.org', 'zoë$'].entries()) {
      await add(name, 41010 + index);
      await expectUid(name, 41010 + index);
    }
  });

  await check("no other user can connect to a user's sockets, or ask for some", async () => {
    const connect = `net.connect(process.argv[1]).on("connect", () => process.exit()).on("error", (e) => console.log(e.code))`;
    const tries = ['php/ann.sock', 'cgi/ann.sock', 'php/.start'].map(
      (name) => `setpriv --reuid 41010 --regid 41010 --clear-groups node -e '${connect}' /run/ozoned-scripts/${name}`,
    );
    assert.equal(await sh(tries.join('\n')), 'EACCES\n'.repeat(3));
  });

  await check('a system account gets no socket, and the log says why', async () => {
    await add('service', 950);
    assert.equal(await curl('service', 'id.php', '-o /dev/null -w "%{http_code}"'), '403');
    await until('the reason', async () => /uid 950 is a system account/.test(await sh('cat /var/log/ozoned/*')), 5);
  });

  await check('a renamed account keeps its scripts, and a name or an id can go to a new one', async () => {
    await idleness();
    await sh(`usermod -l anna -d /home/anna -m ann; userdel -r 'zoë$'`);
    await add('ann', 41002);
    await add('bob', 41011);
    // This empties the server's cache of accounts.
    await sh('systemctl restart ozoned');
    await Promise.all([expectUid('anna', 41001), expectUid('ann', 41002), expectUid('bob', 41011)]);
    assert.equal(await curl('zoë$', 'id.php', '-o /dev/null -w "%{http_code}"'), '404');
  });

  await check('installing again stops what runs, and the next request starts it', async () => {
    await sh(`mkdir /etc/systemd/system/ozoned-user-php@41003.service.d; cd $_
      printf '[Service]\\nEnvironment=IDLE_TIME=60s\\n' > long.conf`);
    await add('cy', 41003);
    await expectUid('cy', 41003);
    await sh(INSTALL);
    await idleness();
    await until('the server to ask again', async () => (await curl('cy', 'id.php')).includes('41003'), 10);
  });
}

const support = await containerSupport();
if (support) {
  const { sh, stop } = await bootSystemd(support);
  await checkAll(sh).finally(stop);
} else console.log('skipped: systemd needs namespaces and a writable cgroup2');
