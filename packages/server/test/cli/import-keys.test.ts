import { expect, test } from 'vitest';
import { BY_ROW, read } from './import-support.js';

const STOCKS = 'Symbol,price,trade day\nA,1.5,Mon\nA,2.5,Tue\nB,3.5,Mon\n';

async function advice(content: string, options = {}) {
  const { message } = await read(content, options).then(
    () => new Error('It was read.'),
    (error) => error,
  );
  return [...message.matchAll(/give: (.*)/g)].map((match) => match[1]);
}

test('joins several fields into a key', async () => {
  const { keys } = await read(STOCKS, { key: ['symbol', 'trade day'] });
  expect(keys).toEqual(['A/Mon', 'A/Tue', 'B/Mon']);
  expect((await read('{"a":"x","n":7}', { key: ['n', 'a', 'n'] })).keys).toEqual(['7/x']);
});

test.each([
  ['a,b\nx,\n', /line 2: "b" is empty/],
  ['a,c\nx,y\n', /line 1: no column is named "b"/],
  ['a,b\nx/y,z\nx,y/z\n', /line 3: the key "x\/y\/z" is also on line 2/],
])('refuses the joined key of %j', async (content, message) => {
  await expect(read(content, { key: ['a', 'b'] })).rejects.toThrow(message);
});

test.each(['fail', 'first', 'last'])(
  'different fields that join to one key are refused, with --on-repeat %s',
  async (onRepeat) => {
    const clash = read('a,b\nx/y,z\nx,y/z\n', { key: ['a', 'b'], onRepeat });
    await expect(clash).rejects.toThrow(/line 3: .* joined from other values.\n1 record gets/);
  },
);

test('a slash inside a field is kept with a note, and a true repeat can be chosen', async () => {
  const content = 'a,b,v\nx/y,z,old\nx/y,z,new\n';
  const { keys, fields, notes } = await read(content, { key: ['a', 'b'], onRepeat: 'last' });
  expect([keys, fields[0].v]).toEqual([['x/y/z'], 'new']);
  expect(notes[0]).toContain('line 2: the key "x/y/z" has a "/" inside a field');
});

test('a key that has no UTF-8 form is refused before anything is written', async () => {
  const refusal = read('{"a":"x"}\n{"a":"\\ud800"}\n', { key: ['a'] });
  await expect(refusal).rejects.toThrow(/line 2: .* half of a surrogate pair/);
});

test('row keys sort in the order of the file', async () => {
  const { keys } = await read('{}\n\n'.repeat(10), BY_ROW);
  expect(keys).toEqual(['01', '02', '03', '04', '05', '06', '07', '08', '09', '10']);
});

test.each([
  ['a;b\n1,5;x\n2,5;y\n', { a: '1,5', b: 'x' }],
  ['a\tb, c\n1\tx\n', { a: '1', 'b, c': 'x' }],
  ['a, b\n1, "x, y"\n', { a: '1', b: 'x, y' }],
  ['Report "Q1\nSaved 1 May, 2024\n\na,b,c,d\n1,2,3,4\n', { a: '1', b: '2', c: '3', d: '4' }],
  ['Title,,\na,b,\n1,"x\ny",\n', { a: '1', b: 'x\ny' }],
  ['name\nAda\nx;y\n', { name: 'Ada' }],
])('finds the header of %j with no key to go by', async (content, first) => {
  expect((await read(content, BY_ROW)).fields[0]).toEqual(first);
});

test.each([
  ['a,b\n1,2,3\n4,5,6\n', /line 1: this could be a row.*--header-line 2/],
  ['a,b;c\n1,2;3\n', /the delimiter could be "," or ";"/],
  [',a\n0,x\n1,y\n', /column 1 holds "0", but has no name/],
])('does not guess the header of %j', async (content, message) => {
  await expect(read(content, BY_ROW)).rejects.toThrow(message);
});

test('points out a last row that may be a footer', async () => {
  const { notes } = await read('name,n\nAda,x\nTotal,y\n', BY_ROW);
  expect(notes).toEqual([expect.stringContaining('line 3: "Total" may start a footer')]);
});

test('takes a header that may be a record only if it is told to, or if it names periods', async () => {
  const content = 'Ada,1815\nAlan,?\n';
  await expect(read(content, BY_ROW)).rejects.toThrow(/line 1: .*"1815".*--header-line 1/);
  expect((await read(content, { ...BY_ROW, headerLine: 1 })).notes).toEqual([]);
  expect((await read('land,2023,2024\nChad,x,y\n', BY_ROW)).notes).toEqual([]);
});

test.each([[['symbol']], [['nothing']], [undefined]])(
  'the refusal of the key %j shows flags that work',
  async (key) => {
    const flags = await advice(STOCKS, { key });
    expect(flags).toEqual(["--key Symbol --key 'trade day'", '--key-by-row']);
  },
);

test('suggests only a key that holds to the end of the file', async () => {
  const rows = `a,b,c,pad\n1,1,1,${'x'.repeat(70_000)}\n2,2,2,\n`;
  expect(await advice(`${rows}1,,3,\n`)).toEqual(['--key c', '--key-by-row']);
  expect(await advice(`${rows}2,2,2,\n`)).toEqual(['--key-by-row']);
  expect(await advice('{"width":3,"values":[1,2]}')).toEqual(['--key-by-row']);
});

test('the refusal of a document shows its arrays of records', async () => {
  const content = JSON.stringify({
    bbox: [1, 2],
    nodes: [{ id: 'a', parts: [{}, {}, {}] }, { id: 'b' }],
    pages: [{ 'all links': [{}, {}, {}] }],
  });
  const flags = [
    "--records 'pages.0.all links' --key-by-row",
    '--records nodes --key id',
    '--records pages --key-by-row',
  ];
  for (const options of [{}, { key: undefined }, { records: 'node' }, { records: 'bbox' }]) {
    expect(await advice(content, options)).toEqual(flags);
  }
});
