/** Settles as `promise` does, or with the result of `late` if that takes longer than `seconds`. */
export async function within<T, Late>(seconds: number, promise: Promise<T>, late: () => Late): Promise<T | Late> {
  if (!Number.isFinite(seconds)) return promise;
  let timer: NodeJS.Timeout | undefined;
  const expired = new Promise<void>((resolve) => {
    timer = setTimeout(resolve, seconds * 1000);
  });
  try {
    return await Promise.race([promise, expired.then(late)]);
  } finally {
    clearTimeout(timer);
  }
}
