/**
 * Runs `create` so that the file it makes has `mode` from the start. A later `chmod` by name would follow a link that
 * has taken the file's place.
 */
export function withMode<T>(mode: number, create: () => T): T {
  const before = process.umask(0o777 & ~mode);
  try {
    return create();
  } finally {
    process.umask(before);
  }
}
