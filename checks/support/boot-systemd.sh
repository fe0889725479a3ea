#!/bin/bash
# The first process of new namespaces: boots systemd on a copy-on-write view of a root, with no service but the
# journal. Arguments: an empty folder, the root, and for this machine's own root also the project and node.
set -eu
mount -t tmpfs tmpfs "$1"
cd "$1"
mkdir upper work root
mount -t overlay overlay -o lowerdir="$2",upperdir=upper,workdir=work root
cd root
for folder in dev run tmp home etc/systemd/system usr/local/bin; do mount -t tmpfs -o mode=755 tmpfs $folder; done
chmod 1777 tmp
for device in null zero full random urandom tty; do cp -a /dev/$device dev/; done
mkdir dev/pts dev/shm
mount -t devpts -o newinstance devpts dev/pts
ln -s pts/ptmx dev/ptmx
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup

units=etc/systemd/system
unit_path=/$units
if [ "$2" = / ]; then
  mkdir -p opt/ozoned
  mount --bind -o ro "$3" opt/ozoned
  touch usr/local/bin/node
  mount --bind -o ro "$4" usr/local/bin/node
  printf '#!/bin/sh\nexec node /opt/ozoned/dist/src/cli/main.js "$@"\n' > usr/local/bin/ozoned
  chmod 755 usr/local/bin/ozoned
else
  # Packages' units are found, but those that set up a machine do not start.
  unit_path+=:/usr/lib/systemd/system
  rm -rf usr/lib/systemd/system/*.wants
fi
cp lib/systemd/system/systemd-journald{.service,.socket,-dev-log.socket} $units
for target in sysinit sockets basic; do echo '[Unit]' > $units/$target.target; done
printf '[Unit]\nWants=systemd-journald.service systemd-journald-dev-log.socket sockets.target\n' > $units/default.target

mkdir .old
pivot_root . .old
umount --lazy /.old
exec setpriv --bounding-set -sys_module,-sys_time,-sys_boot,-sys_rawio,-syslog,-audit_control \
  env -i container=check SYSTEMD_UNIT_PATH=$unit_path SYSTEMD_GENERATOR_PATH=/nonexistent /lib/systemd/systemd
