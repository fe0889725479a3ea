// Edit this while the server runs: --watch follows the application's imports too.
export const greeting = (name: string): string => `Hello, ${name}!`;
