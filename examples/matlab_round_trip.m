% Reads a block-term fit in MATLAB, and sends part of it back. Run it in a folder
% that holds data.mat and fit.mat. It needs no toolbox, and runs in Octave too.

load('data.mat', 'X');
load('fit.mat', 'E_G', 'E_U', 'D', 'pbtd');

% Multiply the block-diagonal core by each mode's factor in turn.
Xhat = E_G;
for n = 1:numel(E_U)
    Xhat = (E_U{n} * reshape(Xhat, size(E_U{n}, 2), [])).';
end
Xhat = reshape(Xhat, size(X));

observed = ~isnan(X);
residual = X(observed) - Xhat(observed);
fprintf('%d blocks, with these ranks:\n', size(D, 1));
disp(D);
fprintf('RMS residual %.4f, noise std %.4f\n', sqrt(mean(residual .^ 2)), pbtd.noise_std);
fprintf('First loading %.4f +/- %.4f\n', E_U{1}(1, 1), pbtd.factor_std{1}(1, 1));

% Keep the first block, and send it back in the toolbox's variables.
D = D(1, :);
E_G = E_G(1:D(1), 1:D(2), 1:D(3));
for n = 1:numel(E_U)
    E_U{n} = E_U{n}(:, 1:D(n));
end
save('first_block.mat', 'E_G', 'E_U', 'D', '-v7');
