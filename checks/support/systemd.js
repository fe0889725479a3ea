// A real systemd in a container, with its own network. Its accounts and files vanish with it.
import fs from 'node:fs';
import { PROJECT, processTree, root, run, start, until } from '../../bench/harness.js';

const NAMESPACES = ['--mount', '--pid', '--net', '--uts', '--ipc', '--cgroup'];

function removeGroup(path) {
  for (const entry of fs.readdirSync(path, { withFileTypes: true })) {
    if (entry.isDirectory()) removeGroup(`${path}/${entry.name}`);
  }
  fs.rmdirSync(path);
}

/** The folder for the container's control group, or `undefined` where this process may not make containers. */
export async function containerSupport() {
  const mount = /^\S+ (\S+) cgroup2 rw/m.exec(fs.readFileSync('/proc/mounts', 'utf8'))?.[1];
  const own = /^0::(.*)/m.exec(fs.readFileSync('/proc/self/cgroup', 'utf8'))?.[1];
  return run('unshare', [...NAMESPACES, '--fork', 'true']).then(
    () => mount && mount + own,
    () => undefined,
  );
}

/**
 * Boots a view of `system`: by default this machine, with the project at /opt/ozoned. `sh` runs commands there as root.
 * `files` is its root as seen from here. The caller must call `stop`.
 */
export async function bootSystemd(parentGroup, system = '/') {
  const group = `${parentGroup}/ozoned-check-${process.pid}`;
  const folder = `${root}/container`;
  for (const path of [group, folder]) fs.mkdirSync(path);
  const boot = ['bash', `${PROJECT}checks/support/boot-systemd.sh`, folder, system, PROJECT, process.execPath];
  const unshare = ['unshare', ...NAMESPACES, '--kill-child', ...boot];
  const container = start(['sh', '-ec', 'echo $$ > "$0/cgroup.procs"; exec "$@"', group, ...unshare]);
  let init;
  const env = { PATH: '/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin', LANG: 'C.UTF-8' };
  const sh = (commands) =>
    run('nsenter', ['--target', init, ...NAMESPACES, 'bash', '--norc', '-ec', commands], { env });

  async function stop() {
    await container.stop();
    await until('the container to end', () => /populated 0/.test(fs.readFileSync(`${group}/cgroup.events`, 'utf8')));
    removeGroup(group);
  }

  try {
    await until('systemd to boot', () => {
      if (container.child.exitCode !== null) throw new Error(`systemd did not boot: ${container.output}`);
      init = processTree(container.child.pid)[1]?.pid;
      // Until systemd runs, the container's root is still the machine's.
      if (!init || fs.readFileSync(`/proc/${init}/comm`, 'utf8') !== 'systemd\n') return false;
      return sh('systemctl is-active default.target').catch(() => false);
    });
  } catch (error) {
    await stop();
    throw error;
  }
  return { sh, stop, files: `/proc/${init}/root` };
}
