import { createServer } from '@sojourn/server';

const server = await createServer(JSON.parse(process.argv[2]));
const stop = () => server.close().then(() => process.stdin.destroy());
process.on('SIGTERM', stop);
// A test that is killed leaves no server behind.
process.stdin.on('end', stop).resume();
console.log(server.url);
