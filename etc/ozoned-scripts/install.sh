#!/bin/sh
# Gives every account PHP and CGI, with no further command. It needs systemd 246 or later, and php-fpm, fcgiwrap or both.
# Run it as root, with the server's group: that of the account in <user>, or the one in <group>.
#   sh install.sh ozoned
#   <userdirs php="unix:/run/ozoned-scripts/php/\1.sock" cgi="unix:/run/ozoned-scripts/cgi/\1.sock"/>
# Whoever is in that group can run code as any user, so it must have no member but the server's account.
set -eu
group=$(getent group -- "${1:-}" | cut -d: -f3)
if [ $# -ne 1 ] || [ -z "$group" ]; then
  echo "install.sh: give the server's group, such as ozoned${1:+; there is no group \"$1\"}" >&2
  exit 2
fi

cd "$(dirname "$0")"
umask 022
install -d /etc/ozoned-scripts
install -m 755 open-sockets.sh serve.sh /etc/ozoned-scripts/
[ -e /etc/ozoned-scripts/php-fpm.conf ] || install -m 644 php-fpm.conf /etc/ozoned-scripts/
for unit in *.socket *.service; do sed "s/@SERVER@/$group/" "$unit" > "/etc/systemd/system/$unit"; done
systemctl daemon-reload
# Sockets of an earlier installation may have another group. They come back on request.
systemctl stop 'ozoned-user-*.socket'
systemctl enable ozoned-scripts.socket
systemctl restart ozoned-scripts.socket
