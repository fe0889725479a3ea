#!/bin/sh
# Runs as one user: starts php-fpm or fcgiwrap, and passes it the connections of the socket that systemd holds. Neither
# program ends when idle, but systemd-socket-proxyd does, and then systemd stops the whole service.
set -eu
PATH=$PATH:/usr/sbin:/usr/lib/systemd:/lib/systemd
socket=$RUNTIME_DIRECTORY/socket

case $1 in
  php)
    # Debian puts the version in the name.
    program=${PHP_FPM:-$(printf '%s\n' /usr/sbin/php-fpm* | sort -V | tail -n 1)}
    set -- "$program" --nodaemonize --fpm-config /etc/ozoned-scripts/php-fpm.conf
    ;;
  # Four scripts can run at once. With -f, what they write to standard error goes to the server's log.
  cgi) set -- fcgiwrap -f -c 4 -s "unix:$socket" ;;
esac

# If the program ends, so does the service, and the next request starts both again.
{
  env -u LISTEN_PID -u LISTEN_FDS -u LISTEN_FDNAMES "$@" || true
  kill $$
} 3<&- &
until [ -S "$socket" ]; do sleep 0.02; done
exec systemd-socket-proxyd --exit-idle-time="$IDLE_TIME" "$socket"
