"""The files that the browser gets, as they are. `app.js` is where to start reading."""
