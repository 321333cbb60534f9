// The listening socket, and the three routes that are not the WebSocket.
import {
  createServer as createHttpServer,
  type IncomingMessage,
  type Server,
  type ServerResponse,
} from 'node:http';
import { createServer as createHttpsServer } from 'node:https';
import type { AddressInfo } from 'node:net';
import { SojournError } from '@sojourn/serializer';
import type { Settings } from '../base/options.js';
import type { Health } from '../store/store.js';
import type { Gateway } from './gateway.js';

const READINESS: Record<Health, [number, string]> = {
  ready: [200, 'ready\n'],
  full: [503, 'the store is full: it takes only reads and deletions\n'],
  unavailable: [503, 'the store is unavailable\n'],
  damaged: [503, "the store is damaged (STORE_DAMAGED): see the server's log\n"],
};

async function respond(
  gateway: Gateway,
  request: IncomingMessage,
): Promise<[number, string, string?]> {
  const { store, monitor } = gateway.services;
  if (request.method !== 'GET' && request.method !== 'HEAD') return [405, 'Use GET.\n'];
  switch (request.url?.split('?')[0]) {
    case '/healthz':
      return [200, 'ok\n'];
    case '/readyz':
      if (gateway.draining) return [503, 'stopping\n'];
      return READINESS[await store.health()];
    case '/metrics':
      return [200, await monitor.registry.metrics(), monitor.registry.contentType];
    default:
      return [
        404,
        'This is a Sojourn server. Connect with its client, or see /healthz, /readyz and /metrics.\n',
      ];
  }
}

function makeServer({ tls }: Settings): Server {
  try {
    return tls === undefined ? createHttpServer() : createHttpsServer(tls);
  } catch (error) {
    const message = `tls.cert and tls.key must be a certificate and its key, in PEM: ${(error as Error).message}`;
    throw new SojournError('INVALID_ARGUMENT', message);
  }
}

function listenError(
  { code, message }: NodeJS.ErrnoException,
  { host, port }: Settings,
): SojournError {
  const reasons: Record<string, string> = {
    EADDRINUSE: 'the port is in use. Stop what has it, or pick another with --port',
    EACCES: 'the port needs more privileges. Pick another with --port',
    EADDRNOTAVAIL: 'this machine has no such address. Check --host',
    ENOTFOUND: 'the name is not known. Check --host',
  };
  return new SojournError(
    'INVALID_ARGUMENT',
    `Cannot listen on ${host}:${port}: ${reasons[code ?? ''] ?? message}.`,
  );
}

export async function listen(
  gateway: Gateway,
  settings: Settings,
): Promise<{ url: string; close(): Promise<void> }> {
  const server = makeServer(settings);
  server.on('upgrade', (request, socket, head) => gateway.upgrade(request, socket, head));
  server.on('request', (request: IncomingMessage, response: ServerResponse) => {
    const send = ([status, body, type = 'text/plain; charset=utf-8']: [
      number,
      string,
      string?,
    ]): void => {
      response.writeHead(status, { 'Content-Type': type, 'Cache-Control': 'no-store' }).end(body);
    };
    respond(gateway, request).then(send, () => send([503, 'unavailable\n']));
  });
  await new Promise<void>((resolve, reject) => {
    server.on('error', (error) => {
      if (server.listening)
        gateway.services.monitor.log.error({ err: error }, 'cannot accept a connection');
      else reject(listenError(error, settings));
    });
    server.listen(settings.port, settings.host, resolve);
  });

  const { port } = server.address() as AddressInfo;
  const host = settings.host.includes(':') ? `[${settings.host}]` : settings.host;
  const close = (): Promise<void> =>
    new Promise((resolve) => {
      server.close(() => resolve());
      server.closeAllConnections();
    });
  return { url: `${settings.tls === undefined ? 'ws' : 'wss'}://${host}:${port}`, close };
}
