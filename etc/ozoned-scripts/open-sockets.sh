#!/bin/sh
# Reads an account's name from the server, and has systemd listen for that account's scripts. Prints only why not.
# The units are named by user id, and the account's name is just a link. So any name will do, and a name or an id that
# is given to another account cannot lead to the old one.
set -eu
refuse() {
  printf '%s\n' "$1"
  exit 0
}

IFS= read -r name || refuse 'no name was given'
case $name in '' | [.-]* | */*) refuse 'that is not the name of an account' ;; esac
entry=$(getent passwd -- "$name") || refuse 'the user database has no such account'
# getent also finds an account by its id.
[ "${entry%%:*}" = "$name" ] || refuse 'the user database has no account of exactly that name'
uid=$(printf '%s\n' "$entry" | cut -d: -f3)
[ "$uid" -gt 0 ] && [ "$uid" -ge "$MIN_UID" ] && [ "$uid" -ne 65534 ] ||
  refuse "uid $uid is a system account; MIN_UID in ozoned-scripts@.service is $MIN_UID"

for kind in php cgi; do
  unit=ozoned-user-$kind@$uid
  systemctl reset-failed "$unit.socket" "$unit.service" 2> /dev/null || true
  systemctl start "$unit.socket"
  ln -sfT "../uid/$uid.$kind" "/run/ozoned-scripts/$kind/$name.sock"
done
