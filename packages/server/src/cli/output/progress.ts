const TERMINAL_MS = 100;
const LOG_MS = 5000;

/**
 * Shows `describe()` on standard error while `work` runs: as one line that is redrawn on a
 * terminal, and as an occasional new line in a log.
 */
export async function withProgress<T>(describe: () => string, work: () => Promise<T>): Promise<T> {
  const { stderr } = process;
  let isDrawn = false;
  const redraw = (): void => {
    stderr.write(`\r\x1b[K${describe().slice(0, (stderr.columns || 80) - 1)}`);
    isDrawn = true;
  };
  const timer = stderr.isTTY
    ? setInterval(redraw, TERMINAL_MS)
    : setInterval(() => stderr.write(`${describe()}\n`), LOG_MS);
  try {
    return await work();
  } finally {
    clearInterval(timer);
    if (isDrawn) stderr.write('\r\x1b[K');
  }
}
