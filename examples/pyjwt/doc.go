// Package pyjwt holds two Python programs that join a mesh with PyJWT alone, and
// the tests that run them against a real one. See its README.
package pyjwt
