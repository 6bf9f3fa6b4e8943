// Drives Triton's own client library: `node sdc.js API OPTIONS`, then one call a line on stdin.
//
// A call is [method, ...arguments]. Its answer is one line: {error} or {results}, which are what
// the library passed to the callback.
'use strict';

const http = require('http');
const readline = require('readline');
const clients = require('sdc-clients');

const [api, options] = process.argv.slice(2);
const client = new clients[api](JSON.parse(options));

function plain(result) {
    if (result instanceof http.IncomingMessage) {
        return {statusCode: result.statusCode, headers: result.headers};
    }
    return result instanceof http.ClientRequest ? null : result;
}

function answer(error, ...results) {
    const {name, message, statusCode, restCode, body} = error || {};
    const reply = error ? {error: {name, message, statusCode, restCode, body}} : {results: results.map(plain)};
    console.log(JSON.stringify(reply));
}

readline
    .createInterface({input: process.stdin})
    .on('line', (line) => {
        const [method, ...args] = JSON.parse(line);
        client[method](...args, answer);
    })
    .on('close', () => process.exit());
