import { resolve } from 'node:path';
import type { AttributeValues, Awaitable, Context } from 'ozoned';
import type { Feature, Owner } from './feature.js';

export const LOG_ATTRIBUTES = {
  logs: { description: 'A folder in which each user gets `NAME/access.log` and `NAME/error.log`.' },
  logsize: { type: 'size', description: 'The size at which such a log is renamed to `FILE.1`. Default: 1 MiB.' },
} as const;

const DEFAULT_SIZE = 1024 * 1024;
const MIN_SIZE = 1024;
/** For how long an account's user id is trusted. */
const UID_MS = 5000;

/** What a user of another server might write in `logs`, and what to write here. */
const NOT_FOLDERS: readonly (readonly [RegExp, string])[] = [
  [/^(|off|none|no|false)$/i, 'For no logs, leave "logs" out.'],
  [/^(on|yes|true)$/i, 'Name a folder, as in logs="/var/log/ozoned/users".'],
  [
    /^~|\\\d|\$[a-z(]|\{\w+\}|%[a-z]|\*|\.log$/i,
    'Name one folder outside the homes, as in logs="/var/log/ozoned/users". Each user gets a folder inside it.',
  ],
];

export function userLogs({ logs, logsize }: AttributeValues<typeof LOG_ATTRIBUTES>, context: Context): Feature {
  if (logs === undefined) {
    if (logsize !== undefined) context.fail('"logsize" needs "logs"', { attribute: 'logsize' });
    return {};
  }
  const [, hint] = NOT_FOLDERS.find(([pattern]) => pattern.test(logs)) ?? [];
  if (hint) context.fail(`"${logs}" does not name a folder for the logs`, { attribute: 'logs', hint });
  if (logsize !== undefined && logsize < MIN_SIZE)
    context.fail('"logsize" is under 1 KiB', { attribute: 'logsize', hint: 'Give a unit, as in logsize="10MB".' });
  const log = context.logFolder(resolve(logs), logsize ?? DEFAULT_SIZE);
  const uids = new WeakMap<Owner, { uid: Awaitable<number | undefined>; until: number }>();

  function uidOf(owner: Owner): Awaitable<number | undefined> {
    const known = uids.get(owner);
    if (known && performance.now() < known.until) return known.uid;
    const asked = owner.uid().catch(() => undefined);
    const entry: NonNullable<typeof known> = { uid: asked, until: performance.now() + UID_MS };
    uids.set(owner, entry);
    void asked.then((uid) => {
      entry.uid = uid;
    });
    return asked;
  }

  return {
    enter(request, owner) {
      log(request, { name: owner.name, uid: uidOf(owner), home: owner.user.base });
      return request;
    },
  };
}
