/** Settles as `promise` does, or with the result of `onTimeout` if that takes longer than `seconds`. */
export async function within<T, Fallback>(
  seconds: number,
  promise: Promise<T>,
  onTimeout: () => Fallback,
): Promise<T | Fallback> {
  if (!Number.isFinite(seconds)) return promise;
  let timer: NodeJS.Timeout | undefined;
  const expired = new Promise<void>((resolve) => {
    timer = setTimeout(resolve, seconds * 1000);
  });
  try {
    return await Promise.race([promise, expired.then(onTimeout)]);
  } finally {
    clearTimeout(timer);
  }
}
