import { format } from 'node:util';
import { type Client, connect } from '@sojourn/client';
import { escapeLines } from '../base/escape.js';

export interface ClientOptions {
  url: string;
  token?: string;
  json?: boolean;
}

/** The client prints a visitor's `console` output, which may hold stored text and is no result. */
export function divertConsole(output: NodeJS.WritableStream): void {
  for (const level of ['log', 'info', 'warn', 'error', 'debug'] as const) {
    console[level] = (...parts: unknown[]): void => {
      output.write(`${escapeLines(format(...parts))}\n`);
    };
  }
}

export async function withClient<T>(
  options: ClientOptions,
  use: (client: Client) => Promise<T>,
): Promise<T> {
  divertConsole(process.stderr);
  // A URL such as `wss://host/a,b` has a comma of its own.
  const urls = options.url.split(/,\s*(?=wss?:)/);
  const client = await connect(urls, options.token ? { token: options.token } : {});
  try {
    return await use(client);
  } finally {
    await client.close();
  }
}
