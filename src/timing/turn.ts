let tasks: (() => void)[] = [];

/**
 * Runs a task, which must not throw, once every socket that is ready has been read. Reading them all and then writing
 * them all is a fifth faster than taking turns.
 */
export function afterReading(task: () => void): void {
  if (tasks.push(task) === 1) setImmediate(runAll);
}

function runAll(): void {
  const batch = tasks;
  tasks = [];
  for (const task of batch) task();
}
